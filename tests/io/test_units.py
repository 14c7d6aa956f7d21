"""Letter case in units, and what a spectrum's unit says of its noise."""

import numpy as np
import pytest
from devices import TAU, qubit

import roc_jax as roc
from roc_jax.io.reading.units import factor
from roc_jax.io.storage import encoding

SIZES = {
    "s": {
        1: ["S", "Sec", "SECONDS"],
        1e-3: ["ms", "MS", "mS", "msec", "Milliseconds"],
        1e-6: ["us", "US", "µS", "µs".upper(), "Microsecond"],
        1e-9: ["NS", "nS", "Ns", "nsec"],
        1e-12: ["ps", "PS", "pS"],
        1e-15: ["FS"],
    },
    "Hz": {
        1e-3: ["mHz", "MilliHertz"],
        1: ["HZ", "hz", "cycles/s", "S/s"],
        1e3: ["KHz", "khz", "kS/s"],
        1e6: ["MHz", "Mhz", "MEGAHERTZ", "MS/s", "MSa/s", "msps", "MSPS", "㎒"],
        1e9: ["ghz", "GHZ", "GS/s", "gsps"],
    },
    "rad/s": {
        1e-3: ["mrad/s", "mRad/s"],
        1: ["Rad/S", "RAD PER SEC"],
        1e3: ["Krad/s", "RAD/MS"],
        1e6: ["Mrad/s", "MRad/s", "MRad/Sec", "Rad/uS", "MRad_per_s"],
        1e9: ["Grad/s", "GRad/s"],
        1e12: ["rad/PS"],
    },
    "GHz": {1e-3: ["mhz", "MHZ"], 1e-12: ["mHz"]},
    "deg": {1: ["°", "Degrees"], 0.18 / np.pi: ["mrad", "MRAD"]},
}
AMBIGUOUS = {
    "s": ["Ms", "Ps", "Msec"],
    "kHz": ["mhz", "MHZ", "PHZ", "MRAD/S", "mS/s", "rad/Ms", "grad/s", "GRAD/S", "\u039cHz"],
    "deg": ["Grad", "grad", "Mrad"],
}


def test_each_spelling_has_its_size():
    for wanted, spellings in SIZES.items():
        for size, texts in spellings.items():
            for text in texts:
                assert factor(text, wanted) == pytest.approx(size, rel=1e-12, abs=0), text


def test_a_spelling_with_two_meanings_is_refused():
    for wanted, texts in AMBIGUOUS.items():
        for text in texts:
            with pytest.raises(ValueError, match="is ambiguous: write"):
                factor(text, wanted)


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("T_NS,X_MRad/s,Y / MRad/s", 1e-3),
        ("t in ns,x in mrad/s,y [mRad/S]", 1e-12),
        ("time_ns,x_mhz,y_MHZ", TAU * 1e-3),
        ("t,x,y\nNS,GHZ,GHZ", TAU),
    ],
)
def test_case_in_a_pulses_header(header, size, tmp_path):
    (path := tmp_path / "pulse.csv").write_text(f"{header}\n0,1,2\n10,3,4\n")
    amplitudes = roc.read_pulse(path, qubit(slices=2)).amplitudes
    np.testing.assert_allclose(amplitudes, size * np.array([[1, 2], [3, 4]]))


def spectrum(folder, header, **options):
    (folder / "noise.csv").write_text(f"{header}\n1000,4\n1e6,4\n", encoding="utf-8")
    return roc.read_spectrum(folder / "noise.csv", "s", sided="two", **options)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("f (mhz),S (Hz^2/Hz)", "ambiguous"),
        ("f (Hz),S (MHZ^2/HZ)", "ambiguous"),
        ("f (Hz),S (Hz^2/(Rad/s))", "factor of 2π"),
    ],
)
def test_a_doubtful_unit_of_a_spectrum_is_refused(header, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        spectrum(tmp_path, header)


@pytest.mark.parametrize(
    ("unit", "density"), [("1/Hz", 4), ("1/√Hz", 16), ("%^2/Hz", 4e-4), ("ppm/SQRT(HZ)", 16e-12)]
)
def test_a_fractions_spectrum_is_refused_for_a_models_frequency(unit, density, tmp_path):
    table = spectrum(tmp_path, f"f (Hz),S ({unit})")
    np.testing.assert_allclose(table.density(np.array([1e5])), density)
    (path := tmp_path / "qubit.toml").write_text(
        'model = "qubit"\n[spectrum.dephasing]\nfile = "noise.csv"\nsided = "one"\n'
    )
    with pytest.raises(ValueError, match="spectrum of a fraction, but this noise needs"):
        roc.read_problem(path)


@pytest.mark.filterwarnings("error")
def test_a_spectrum_knows_which_noise_it_suits(tmp_path):
    frequency = spectrum(tmp_path, "f (Hz),S (Hz^2/Hz)")
    fraction = spectrum(tmp_path, "f (Hz),S (1/Hz)")
    converted = spectrum(tmp_path, "f (Hz),S (1/Hz)", sensitivity=TAU * 5e9)
    with pytest.raises(ValueError, match="takes the spectrum of a fraction"):
        frequency.check_quantity("noise 'n'", is_gain=True)
    with pytest.warns(UserWarning, match="only if the operator holds the frequency"):
        fraction.check_quantity("noise 'n'", is_gain=False)
    for table, is_gain in ((frequency, False), (fraction, True), (converted, False)):
        table.check_quantity("noise 'n'", is_gain)
    arrays = {}
    assert encoding.decode(encoding.encode(fraction, arrays), arrays).quantity == "fraction"
