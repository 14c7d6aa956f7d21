"""Whatever a user gives is honoured or refused, and never silently changed or dropped."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from devices import DRIVES, TAU, X, Z, qubit, smooth_amplitudes
from oracles import Toggling, gate, infidelity

import roc_jax as roc

SHORT = qubit(noise=[], slices=6, duration=5.0)
PULSE = smooth_amplitudes(SHORT)


class OwnLorentzian(roc.AbstractSpectrum):
    rms: float
    width: float
    label: str = "not an array"

    @property
    def power(self):
        return self.rms**2

    def profile(self, omega):
        return 2 * self.width / (self.width**2 + omega**2)

    def knots(self):
        return self.width * 2.0 ** np.arange(-2, 40)


def dephased(spectrum):
    return SHORT.replace(noise=[roc.Correlated("n", Z / 2, spectrum)])


def test_fields_of_a_users_spectrum_count():
    for width in (0.05, 3.0):
        own, built_in = dephased(OwnLorentzian(0.02, width)), dephased(roc.Lorentzian(0.02, width))
        expected = Toggling(built_in, PULSE).line(built_in.noise[0])
        assert roc.budget(own, PULSE)["n"] == pytest.approx(expected, rel=1e-2)


def test_traced_field_is_refused_only_if_the_plan_needs_it():
    def cost(rms, width):
        return roc.cost(dephased(OwnLorentzian(rms, width)), PULSE)

    line = roc.budget(dephased(roc.Lorentzian(0.02, 3.0)), PULSE)["n"]
    assert jax.grad(cost)(0.02, 3.0) == pytest.approx(2 * line / 0.02, rel=1e-3)
    with pytest.raises(TypeError, match="field of OwnLorentzian is traced"):
        jax.grad(cost, 1)(0.02, 3.0)


def test_fields_and_variables_of_a_users_target_and_response_count():
    class Rotated(roc.AbstractTarget):
        start: int
        state: np.ndarray

        def inputs(self, subspace):
            return subspace[:, [self.start]]

        def goal(self, subspace, final):
            return subspace @ (self.state * jnp.array([1, phase]))[:, None]

    class Scaled(roc.AbstractResponse):
        def ramp(self, times):
            return gain * times.clip(0)

    state, gain = np.array([0.6, 0.8]), 1.0
    problem = SHORT.replace(target=Rotated(1, state), line=roc.Line(Scaled(), oversample=1))
    for phase, gain in ((1, 1.0), (1j, 1.0), (1j, 0.5)):
        overlap = np.vdot(state * [1, phase], gate(SHORT, gain * PULSE)[:, 1])
        assert roc.budget(problem, PULSE).total == pytest.approx(1 - abs(overlap) ** 2)


def test_variable_of_a_term_or_a_shape_counts_in_each_search():
    def power(u):
        return scale * jnp.mean(u**2)

    shape = roc.CustomShape(lambda p, t: jnp.outer(jnp.sin(scale * t), p), [0.3, 0.1], 0.2)
    objective, problem = roc.Infidelity(terms={"power": power}), SHORT.replace(shape=shape)
    for scale in (0.1, 0.3):
        extra = objective(SHORT, PULSE) - roc.cost(SHORT, PULSE)
        assert extra == pytest.approx(scale * np.mean(PULSE**2))
        with pytest.warns(UserWarning, match="missed"):
            result = roc.optimize(problem, starts=1, iterations=2, objective=objective)
        u = result.pulse.amplitudes
        assert result.history.terms["power"][-1] == pytest.approx(scale * np.mean(u**2))
        assert np.ptp(u[:, 0] / np.sin(scale * (np.arange(6) + 0.5) * 5 / 6)) < 1e-12


@pytest.mark.parametrize("held_by", ["bounds", "limit"])
def test_custom_shape_is_returned_as_its_function_gave_it(held_by):
    """The π pulse needs a mean of 0.63, and may peak at 0.7: a tight fit. y is the square of x."""
    shape = roc.CustomShape(lambda p, _: jnp.c_[p, 0.1 * p**2], np.full(6, 0.9), 0.3)
    controls = [roc.Control("x", X / 2, (-0.7, 0.7)), DRIVES[1]] if held_by == "bounds" else DRIVES
    limits = [roc.Modulus("x", "y", 0.7)] if held_by == "limit" else []
    problem = SHORT.replace(system=roc.System(0 * Z, controls), shape=shape, limits=limits)
    result = roc.optimize(problem, starts=2)
    x, y = result.pulse.amplitudes.T
    np.testing.assert_allclose(y, 0.1 * x**2, atol=1e-9)
    assert abs(x).max() <= 0.7
    assert result.success


def test_shape_that_cannot_keep_a_limit_fails_and_is_not_shrunk():
    problem = SHORT.replace(shape=roc.PhaseOnly("x", "y", 0.9), limits=[roc.MaxStep(0.5)])
    with pytest.warns(UserWarning, match="no pulse of the shape PhaseOnly"):
        result = roc.optimize(problem, starts=1, iterations=50)
    assert result.status == "failed"


def test_initial_pulse_outside_the_bounds_is_announced():
    with pytest.warns(UserWarning, match="initial pulse does not fit"):
        roc.optimize(SHORT, initial=np.full((6, 2), 1.5))


def ladder(levels, finer=None, strength=1.0, bounds=(-1, 1), carrier=None, states=(0, 1), mixed=()):
    a, n = np.eye(levels, k=1) * np.sqrt(np.arange(levels)), np.arange(levels)
    control = roc.Control("x", strength * (a + a.T) / 2, bounds, carrier)
    system = roc.System(np.diag(-n * (n - 1.0)), [control], list(states), mixed)
    truncation = finer and roc.Truncation([levels - 1], finer, penalty=0.3)
    return roc.Problem(system, roc.Gate(X), duration=5.0, slices=6, truncation=truncation)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"system": ladder(4, strength=0.9).system}, "control 'x'"),
        ({"system": ladder(4, carrier=roc.Carrier(1.0)).system}, "control 'x'"),
        ({"system": ladder(4, states=(1, 2)).system}, "subspace"),
        ({"system": ladder(4, mixed=[(0.5, [0, 1]), (0.5, [2, 3])]).system}, "mixture"),
        ({"target": roc.StateTransfer(np.eye(4)[0], np.eye(4)[2])}, "target"),
        ({"noise": [roc.Static("new", np.eye(4), 0.1)]}, "noise 'new'"),
    ],
)
def test_change_that_the_finer_problem_cannot_follow_is_refused(changes, named):
    problem = ladder(4, ladder(6))
    for more in ({}, {"truncation": problem.truncation}):
        with pytest.raises(ValueError, match=f"finer problem does not know.*{named}"):
            problem.replace(**changes, **more)


def test_finer_problem_follows_bounds_and_a_target_on_the_subspace():
    changed = ladder(4, ladder(6, bounds=None), bounds=None).replace(
        system=ladder(4, bounds=(-2, 2)).system,
        target=roc.Gate(Z),
        instrument=roc.Instrument(bits=8),
    )
    finer, u = ladder(6).replace(target=roc.Gate(Z)), PULSE[:, :1]
    assert roc.verify(changed, u).infidelity == pytest.approx(infidelity(finer, gate(finer, u)))


def test_mixture_that_the_finer_problem_lacks_is_refused_before_the_search():
    with pytest.raises(ValueError, match="give it the mixture too"):
        roc.optimize(ladder(4, ladder(6), mixed=[(0.5, [0, 1]), (0.5, [2, 3])]))


@pytest.mark.filterwarnings("ignore::roc_jax.DisagreementWarning")
@pytest.mark.parametrize(
    ("initial", "final", "ends"),
    [
        ([1, 0], [0, 1], (1, 3)),
        (np.eye(5)[0], np.eye(5)[1], (1, 3)),
        ([1, 0], np.eye(5)[4], (4, 4)),
    ],
)
def test_transfer_from_a_mixture(initial, final, ends):
    problem = ladder(5, strength=3.0, mixed=[(0.7, [0, 1]), (0.3, [2, 3])])
    problem, u = problem.replace(target=roc.StateTransfer(initial, final)), PULSE[:, :1]
    reached = abs(gate(problem, u)[ends, (0, 2)]) ** 2
    assert roc.verify(problem, u).infidelity == pytest.approx(1 - reached @ [0.7, 0.3])


def test_transfer_from_outside_the_subspace_is_refused_with_a_mixture():
    problem = ladder(5, mixed=[(0.7, [0, 1]), (0.3, [2, 3])])
    with pytest.raises(ValueError, match="no counterpart in the system's mixture"):
        roc.verify(problem.replace(target=roc.StateTransfer(np.eye(5)[4], [1, 0])), PULSE[:, :1])


def test_truncation_counts_under_the_papers_objective():
    problem, u = ladder(3, ladder(5)), PULSE[:, :1]
    top = np.mean(abs(Toggling(problem, u).frames[:, 2, :2]) ** 2)
    guarded, plain = (roc.PaperObjective(w)(problem, u) for w in ({}, {"truncation": 0}))
    assert guarded - plain == pytest.approx(0.3 * top, rel=1e-3)
    slopes = [jax.grad(each, 1)(problem, u) for each in (roc.PaperObjective(), roc.Infidelity())]
    np.testing.assert_allclose(*slopes, atol=1e-8)


def test_frequency_spectrum_is_refused_for_a_gain():
    table = roc.SpectrumTable(
        [1, 2], [1, 1], sided="one", frequency="ordinary", scale=TAU, quantity="frequency"
    )
    with pytest.raises(ValueError, match="spectrum of a fraction"):
        roc.Correlated("n", roc.ControlGain(), table)


@pytest.mark.parametrize(
    "optimizer", [optax.lookahead(optax.sgd(0.1), 2, 0.5), optax.contrib.dpsgd(0.1, 1.0, 0.1, 0)]
)
def test_optimiser_that_cannot_work_is_refused(optimizer):
    with pytest.raises(ValueError, match="this Optax optimiser cannot run a search"):
        roc.optimize(SHORT, optimizer=optimizer)


@pytest.mark.slow
def test_scan_under_a_sample_rate_keeps_the_slices_length(tmp_path):
    """Decay favours the shortest π pulse, of 3.14. The first duration of whole slices is 3.5."""
    problem = qubit(
        system=roc.System(0 * Z, DRIVES[:1]),
        noise=[roc.Lindblad("T1", np.eye(2, k=1), 1e-3)],
        duration=3.0,
        slices=6,
        instrument=roc.Instrument(sample_rate=4.0),
    )
    options = {"starts": 2, "iterations": 60, "callbacks": [roc.Checkpoint(tmp_path / "a.roc")]}
    scan = roc.best_duration(problem, 2.7, 4.2, **options)
    assert scan.durations.tolist() == [3.0, 3.5, 4.0]
    assert (scan.duration, scan.best.pulse.slices) == (3.5, 7)
    assert roc.shortest_duration(problem, 3e-3, 2.7, 4.2, starts=2, iterations=60).duration == 3.5
    with pytest.raises(ValueError, match="multiple of 0.5"):
        roc.best_duration(problem, 3.1, 3.4)


def test_problem_with_a_static_field_is_an_argument_of_jit():
    class Declared(OwnLorentzian):
        width: float = eqx.field(static=True)
        label: str = eqx.field(static=True, default="")

    problem = dephased(Declared(0.02, 3.0))
    expected = roc.budget(dephased(roc.Lorentzian(0.02, 3.0)), PULSE).total
    assert jax.jit(roc.cost)(problem, PULSE) == pytest.approx(expected, rel=1e-5)
