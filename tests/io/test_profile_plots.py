"""Plots of ensembles, of plain numbers and of negative lines."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from devices import TAU, X, Z

import roc_jax as roc
from roc_jax.analysis.profile import Profile

CONTROLS = [roc.Control("x", X / 2), roc.Control("flux", None)]
SYSTEM = roc.System(0 * Z, CONTROLS, terms=[roc.Term(Z, lambda u, t: u["flux"] ** 2)])
ENSEMBLES = [
    roc.Ensemble("gain", roc.ControlGain("x"), [0.1, -0.1, 0.0]),
    roc.Ensemble("offset", Z / 2, TAU * np.array([-2e-3, 2e-3]), [1, 3]),
    roc.Ensemble("bias", roc.ControlShift("flux"), [0.0, 0.2]),
]
PROBLEM = roc.Problem(SYSTEM, roc.Gate(X), ENSEMBLES, duration=10.0, slices=2, time_unit="ns")
PULSE = np.array([[0.3, 0.5], [0.2, -1.5]])
TOTALS = 1e-3 * np.arange(12, 0, -1).reshape(3, 2, 2)
WEIGHTS = np.ones((3, 2, 2)) * np.array([[1], [3]]) / 24
LINES = {"noiseless": 8e-3, "helpful": -2e-3}
PROFILE = Profile({each.name: each.values for each in ENSEMBLES}, WEIGHTS, TOTALS)
BUDGET = roc.Budget(LINES, LINES, {}, None, PROFILE)
HISTORY = roc.History(np.ones(3), {"helpful": np.array([1.0, -2, -3])}, {"helpful": np.ones(3)})
RESULT = roc.Result(
    PROBLEM, roc.Pulse(PULSE, 10.0), BUDGET, None, HISTORY, None, "converged", "", 0, np.ones(1), 0
)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_curve_is_the_mean_over_the_other_ensembles():
    ax = roc.plot.profile(PROBLEM, BUDGET, "gain")
    curve, mean, worst = ax.lines
    np.testing.assert_allclose(curve.get_xydata(), [[-10, 6e-3], [0, 2e-3], [10, 10e-3]])
    assert mean.get_ydata()[0] == pytest.approx(BUDGET.total)
    np.testing.assert_allclose(worst.get_xydata(), [[10, 12e-3]])
    assert ax.get_xlabel() == "gain (%)"


def test_map_takes_its_axes_in_the_order_given():
    ax = roc.plot.profile(PROBLEM, BUDGET, ["bias", "offset"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("bias", "offset / 2π (MHz)")
    np.testing.assert_allclose(ax.collections[0].get_array(), TOTALS.mean(0))
    np.testing.assert_allclose(ax.lines[-1].get_xydata(), [[0, -2]])


@pytest.mark.parametrize(("over", "message"), [(None, "name them in over"), ("gian", "gian")])
def test_profile_needs_one_or_two_known_ensembles(over, message):
    with pytest.raises(ValueError, match=message):
        roc.plot.profile(PROBLEM, BUDGET, over)


def test_plain_numbers_are_not_shown_as_frequencies():
    ax, plain = roc.plot.waveform(PROBLEM, PULSE).figure.axes
    np.testing.assert_allclose(ax.patches[0].get_data().values, 1e3 * PULSE[:, 0] / TAU)
    np.testing.assert_array_equal(plain.patches[0].get_data().values, PULSE[:, 1])
    assert plain.get_ylabel() == "flux (dashed)"
    sweep = roc.Sweep({"bias": np.array([0, 0.2])}, np.ones(2), (), "ns")
    ax = roc.plot.sweep(dataclasses.replace(sweep, plain=("bias",)))
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[1]) == ("bias", 0.2)


def test_negative_lines_are_drawn_by_their_size():
    bar = roc.plot.budget(BUDGET).patches[1]
    assert bar.get_hatch() and bar.get_x() + bar.get_width() == pytest.approx(2e-3)
    dashed = roc.plot.convergence(RESULT).lines[1]
    np.testing.assert_array_equal(dashed.get_ydata(), [np.nan, 2, 3])


def test_report_shows_the_profiles_and_skips_filter_functions_under_jumps(tmp_path):
    system = roc.System(0 * Z, CONTROLS, terms=SYSTEM.terms, jumps=[0.01 * Z])
    noise = [*ENSEMBLES, roc.Correlated("helpful", Z, roc.White(1e-4))]
    result = dataclasses.replace(RESULT, problem=PROBLEM.replace(system=system, noise=noise))
    roc.write_report(path := tmp_path / "a.html", result)
    page = path.read_text(encoding="utf-8")
    assert (page.count("The profile over"), page.count("The filter function")) == (3, 0)
    assert "worst member has a budget of <b>1.200e-02" in page
