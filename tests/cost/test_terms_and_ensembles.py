"""Terms, ensembles and free phases, against closed forms and plain integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip
import scipy.integrate
import scipy.linalg
import scipy.optimize
from devices import DRIVES, X, Y, Z, qubit
from oracles import assert_gradient

import roc_jax as roc

PULSE = np.random.default_rng(0).uniform(-1, 1, (4, 2))


def integrated(hamiltonian, amplitudes, duration):
    total, step = np.eye(2, dtype=complex), duration / len(amplitudes)
    for index, row in enumerate(amplitudes):
        total = scipy.integrate.solve_ivp(
            lambda t, y, row=row: (-1j * hamiltonian(row, t) @ y.reshape(2, 2)).ravel(),
            (index * step, (index + 1) * step),
            total.ravel(),
            "DOP853",
            rtol=1e-12,
            atol=1e-13,
        ).y[:, -1]
    return total.reshape(2, 2)


def error_of(unitary, goal=X):
    return 1 - abs(np.vdot(goal, unitary)) ** 2 / len(goal) ** 2


def exchange(function, noise=(), **more):
    system = roc.System(
        0 * Z, [roc.Control("eps", None, (-2, 1))], terms=[roc.Term(Z / 2, function)]
    )
    return roc.Problem(system, roc.Memory(), noise, duration=2.0, slices=4, **more)


def test_charge_noise_on_an_exponential_has_closed_form_orders():
    """The angle is θ e^ε, so U = U₀ exp(−i θ (ε + ε²/2 + …) σz/2)."""
    noise = [roc.Static("c", roc.ControlShift("eps"), 0.03), roc.HigherOrder("c", "c")]
    problem, u = exchange(lambda u, t: jnp.exp(u["eps"]), noise), PULSE[:, 0]
    angle, lines = 0.5 * np.exp(u).sum(), roc.budget(problem, u)
    assert lines["noiseless"] == pytest.approx(np.sin(angle / 2) ** 2, abs=1e-10)
    assert lines["c"] == pytest.approx((0.03 * angle / 2) ** 2, rel=1e-6)
    assert lines["c*c"] == pytest.approx((0.03**2 * angle / 4) ** 2, rel=1e-4)


def test_line_filters_the_control_before_the_function():
    line = roc.Line(roc.LowPass(0.5), oversample=16)
    problem = exchange(lambda u, t: u["eps"] ** 2, line=line)
    edges = np.linspace(0, 2, 65)
    felt = np.diff(edges + 0.5 * np.exp(-edges / 0.5)) / np.diff(edges)  # The mean in each step.
    angle = np.sum(felt**2 * np.diff(edges))
    assert roc.budget(problem, np.ones(4)).total == pytest.approx(np.sin(angle / 2) ** 2, abs=1e-9)


@pytest.mark.parametrize("switch", [1.0, 1.23], ids=["jump at an edge", "jump inside"])
def test_chirp_with_a_jump_is_followed_inside_the_slices(switch):
    term = roc.Term(Z / 2, lambda u, t: 0.8 * t**2 * u["y"] + 0.5 * (t > switch))
    problem = roc.Problem(
        roc.System(0 * Z, DRIVES, terms=[term]), roc.Gate(X), duration=2, slices=4
    )

    def hamiltonian(u, t):
        return (u[0] * X + u[1] * Y + (0.8 * t**2 * u[1] + 0.5 * (t > switch)) * Z) / 2

    expected = error_of(integrated(hamiltonian, PULSE, 2.0))
    assert roc.budget(problem, PULSE).total == pytest.approx(expected, abs=1e-8)


def test_term_sees_its_variable_in_each_call():
    scale = 1.0
    problem = exchange(lambda u, t: scale * u["eps"])
    for scale in (1.0, 0.5):
        assert roc.budget(problem, np.ones(4)).total == pytest.approx(np.sin(scale) ** 2)


def test_function_that_is_not_finite_is_named():
    problem = exchange(lambda u, t: jnp.sqrt(u["eps"]))
    with pytest.raises(ValueError, match="term 0 of the system is not finite.*step 2"):
        roc.budget(problem, [1, 1, -1, 1])
    assert jax.jit(roc.cost)(problem, np.array([1.0, 1, -1, 1])) == np.inf


def test_ensembles_form_their_product_and_keep_the_other_lines():
    offsets, gains, weights = [-0.5, 0.1, 0.6], [-0.1, 0.2], np.array([1, 2, 1]) / 4
    noise = [
        roc.Ensemble("offset", Z / 2, offsets, 4 * weights),
        roc.Ensemble("b1", roc.ControlGain(), gains),
        roc.Static("gain", roc.ControlGain(), 0.02),
    ]
    lines = roc.budget(qubit(noise=noise, duration=3.0, slices=4), PULSE)

    def member(offset, gain, noise=0.0):
        size = (1 + gain) * (1 + noise)
        steps = [
            scipy.linalg.expm(-0.375j * (size * (x * X + y * Y) + offset * Z)) for x, y in PULSE
        ]
        return np.linalg.multi_dot(steps[::-1])

    quiet = np.array([[error_of(member(o, g)) for g in gains] for o in offsets])
    noisy = [[4e4 * error_of(member(o, g, 1e-4), member(o, g)) for g in gains] for o in offsets]
    assert lines["noiseless"] == pytest.approx(weights @ quiet.mean(1), abs=1e-9)
    assert lines["gain"] == pytest.approx(weights @ np.mean(noisy, 1), rel=1e-3)
    np.testing.assert_allclose(lines.profile.infidelity, quiet + noisy, rtol=1e-5)
    assert lines.worst == lines.profile.infidelity.max()
    with pytest.raises(KeyError, match="no line of its own"):
        lines["offset"]


def test_gaussian_ensemble_gives_the_decay_of_a_free_spin():
    noise = [roc.Ensemble.gaussian("offset", Z / 2, rms=0.7, count=15)]
    problem = qubit(target=roc.Memory(), noise=noise, duration=3.0, slices=4)
    expected = (1 - np.exp(-((0.7 * 3) ** 2) / 2)) / 2
    assert roc.budget(problem, 0 * PULSE).total == pytest.approx(expected, abs=1e-8)


def test_worst_case_with_free_phases_has_its_gradient():
    noise = [roc.Ensemble("offset", Z / 2, [-0.2, 0.1, 0.7])]
    problem = qubit(target=roc.Gate(X, virtual_z=True), noise=noise, duration=3.0, slices=4)
    objective, lines = roc.Infidelity(worst_case=True), roc.budget(problem, PULSE)
    assert objective(problem, PULSE) == pytest.approx(np.linalg.norm(lines.profile.infidelity, 32))
    assert_gradient(jax.jit(jax.value_and_grad(lambda u: objective(problem, u))), PULSE)


def test_worst_case_search_trades_the_mean_for_the_worst():
    noise = [roc.Ensemble("offset", Z / 2, np.linspace(-0.6, 0.6, 7), [1, 4, 9, 12, 9, 4, 1])]
    problem = qubit(target=roc.StateTransfer([1, 0], [0, 1]), noise=noise, duration=7.0, slices=14)
    mean = roc.optimize(problem, starts=4)
    worst = roc.optimize(problem, initial=mean.pulse, objective=roc.Infidelity(worst_case=True))
    assert worst.budget.worst < 0.95 * mean.budget.worst
    assert worst.budget.total > mean.budget.total


def test_one_free_phase_serves_all_members():
    """The best phase is that of the middle offset, which leaves ±0.3 rad at the others."""
    noise = [roc.Ensemble("offset", Z / 2, [0.9, 1.0, 1.1])]
    problem = qubit(target=roc.Gate(np.eye(2), virtual_z=True), noise=noise, duration=3.0, slices=4)
    assert roc.budget(problem, 0 * PULSE).total == pytest.approx(2 / 3 * np.sin(0.15) ** 2)


@pytest.mark.parametrize(
    "target",
    [
        roc.Gate(np.eye(6), virtual_z=True, levels=(2, 3)),
        roc.BesideSpectators(roc.Gate(np.eye(2), virtual_z=True), levels=3),
    ],
)
def test_phases_of_a_qutrit_are_free_but_a_conditional_one_is_not(target):
    local, conditional = np.add.outer([0, 0.4], [0, 1.7, -0.9]).ravel(), np.eye(6)[5]
    system = roc.System(np.diag(local), [roc.Control("u", np.diag(conditional), (-1, 1))])
    problem = roc.Problem(system, target, duration=1.0, slices=2)

    def error(phases):
        left = 0.8 * conditional + np.add.outer([0, phases[0]], [0, *phases[1:]]).ravel()
        return 1 - abs(np.exp(1j * left).mean()) ** 2

    assert roc.budget(problem, np.zeros(2)).total < 1e-12
    best = scipy.optimize.minimize(error, np.zeros(3), tol=1e-12).fun
    assert roc.budget(problem, np.full(2, 0.8)).total == pytest.approx(best, abs=1e-9)


def test_mixture_counts_if_asked_to():
    control = roc.Control("x", np.kron(np.diag([1, 0.8]), X / 2), (-4, 4))
    system = roc.System(np.zeros((4, 4)), [control], [0, 1], [(0.7, [0, 1]), (0.3, [2, 3])])
    problem, u = roc.Problem(system, roc.Gate(X), duration=1.0, slices=4), np.full(4, np.pi)
    assert roc.budget(problem, u).total < 1e-12
    counted = problem.replace(count_mixture=True)
    assert roc.budget(counted, u).total == pytest.approx(0.3 * np.sin(0.1 * np.pi) ** 2)
    assert roc.optimize(counted, initial=u).check.infidelity < 0.8 * roc.budget(counted, u).total


def test_forbidden_level_is_a_line():
    """A π pulse from the ground state holds the excited one half of the time."""
    target, noise = roc.StateTransfer([1, 0], [0, 1]), [roc.Forbidden("excited", [1], 0.1)]
    problem = qubit(target=target, noise=noise, duration=np.pi, slices=4)
    assert roc.budget(problem, np.tile([1.0, 0], (4, 1)))["excited"] == pytest.approx(0.05)


def test_observable_from_a_mixed_state_has_the_exact_second_order():
    initial, projector = np.diag([0.8, 0.2]), np.diag([0, 1])
    noise = [roc.Static("offset", Z / 2, 0.01)]
    problem = qubit(target=roc.Observable(initial, projector), noise=noise, duration=3.0, slices=4)

    def error(offset):
        gate = integrated(lambda u, t: (u[0] * X + u[1] * Y + offset * Z) / 2, PULSE, 3.0)
        return 1 - np.trace(projector @ gate @ initial @ gate.conj().T).real

    lines = roc.budget(problem, PULSE)
    assert lines["noiseless"] == pytest.approx(error(0), abs=1e-9)
    assert lines["offset"] == pytest.approx((error(0.01) + error(-0.01)) / 2 - error(0), rel=1e-3)


def with_term(function):
    return roc.System(Z, DRIVES, terms=[roc.Term(Z, function)])


OPEN = qubit(system=roc.System(0 * Z, DRIVES, jumps=[0.1 * np.eye(2, k=1)]), slices=4)
NEGATIVE = qubit(noise=[roc.Lindblad("T1", X, lambda u, t: -1 - t)], slices=4)
REFUSALS = [
    (lambda: roc.budget(NEGATIVE, PULSE), "noise 'T1' is not finite anywhere"),
    (lambda: roc.System(qutip.liouvillian(qutip.sigmaz()), DRIVES), "Liouvillian.*jumps="),
    (lambda: roc.System(qutip.lindblad_dissipator(qutip.sigmam()).full(), DRIVES), "Liouvillian"),
    (lambda: roc.System(X - 0.1j * np.diag([0, 1]), DRIVES), "loss.*jumps="),
    (lambda: roc.System(qutip.QobjEvo([qutip.sigmaz(), lambda t: t]), DRIVES), "terms="),
    (lambda: roc.System([qutip.sigmaz(), [qutip.sigmax(), "t"]], DRIVES), "terms="),
    (lambda: with_term(lambda u, t: np.exp(u["x"])), "jnp.exp for np.exp"),
    (lambda: with_term(lambda u, t: u["z"]), "unknown control 'z'"),
    (lambda: with_term(lambda u, t: jnp.exp(1j * t)), "must be real"),
    (lambda: with_term(lambda u, t: u["x"] - u["x"].mean()), "elementwise"),
    (lambda: roc.System(Z, [roc.Control("x", None)]), "no operator, and the system no terms"),
    (lambda: roc.Ensemble("e", Z, [1, 2], [1]), "2 values, but 1 weights"),
    (lambda: roc.Ensemble.uniform("e", Z, 0, 1, 10**9), "past the limit"),
    (lambda: roc.Observable(np.eye(2), np.diag([1, 0])), "trace 1"),
    (lambda: roc.Observable([1, 0], Z), "between 0 and 1"),
    (lambda: roc.Gate(np.eye(9), virtual_z=True), r"levels=\(3, 3\)"),
    (lambda: qubit(count_mixture=True), "needs a system with a mixture"),
    (lambda: roc.Infidelity(worst_case=True)(qubit(slices=4), PULSE), "needs an Ensemble"),
    (lambda: OPEN.replace(target=roc.Sensing([1, 0], X)), "Sensing takes no jumps"),
    (lambda: roc.derivative(OPEN, PULSE), "no propagator"),
    (lambda: roc.PaperObjective()(OPEN, PULSE), "no term for jumps"),
    (lambda: roc.budget(OPEN, PULSE, roc.DenseEngine()), "DenseEngine takes no jumps"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[case[1] for case in REFUSALS])
def test_refusal_names_the_way_out(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
