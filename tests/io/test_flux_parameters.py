"""A control that is a plain number, in a TOML file."""

import pytest

import roc_jax as roc

DEVICE = """
model = "cz"
flux_control = true
flux_noise = 5e-5
[instrument]
full_scale = 0.5
[spectrum.flux]
file = "flux.csv"
sided = "one"
"""


def test_flux_takes_a_plain_full_scale_and_a_spectrum_per_hertz(tmp_path):
    (path := tmp_path / "cz.toml").write_text(DEVICE)
    (tmp_path / "flux.csv").write_text("f (Hz),S (1/Hz)\n1e3,4e-15\n1e8,4e-15\n")
    problem = roc.read_problem(path)
    spectrum = next(noise.spectrum for noise in problem.noise if noise.name == "flux")
    assert problem.instrument.full_scale == 0.5
    assert spectrum.density(0.01) == pytest.approx(2e-6)  # Two-sided, and per GHz.
    (tmp_path / "flux.csv").write_text("f (Hz),S (Hz^2/Hz)\n1e3,1\n1e8,1\n")
    with pytest.raises(ValueError, match="needs that of a fraction"):
        roc.read_problem(path)
