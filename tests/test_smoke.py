"""One short pass through every runtime dependency. `make test-floors` runs it on their oldest."""

import numpy as np
import optax
import pytest

import roc_jax as roc
from roc_jax.cli import main


def test_a_search_runs_from_its_parameters_to_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "qubit.toml").write_text('model = "qubit"\nduration = "0.2 µs"\nslices = 8\n')
    options = ["--out", "run", "--starts", "1", "--iterations", "100", "--verify"]
    assert main(["optimize", "qubit.toml", *options]) == 0
    result = roc.load("run/result.roc")
    assert result.problem.duration == pytest.approx(200)
    assert result.budget.total < 1e-2
    assert "data:image" in (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert main(["export", "qubit.toml", "run/pulse.csv", "gate.qasm"]) == 0


def test_an_optax_search_finds_the_area_of_a_pi_pulse():
    flip = np.array([[0, 1], [1, 0]])
    system = roc.System(0 * flip, [roc.Control("x", flip / 2, (0, 5))])
    problem = roc.Problem(system, roc.Gate(flip), duration=1.0, slices=4)
    result = roc.optimize(problem, starts=1, iterations=300, optimizer=optax.adam(0.05))
    assert result.pulse.amplitudes.mean() == pytest.approx(np.pi, abs=0.02)
