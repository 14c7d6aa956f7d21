"""py-ste and dynamiqs, each in several set-ups, of which `races.py` takes the fastest.

A set-up has one number that trades time for accuracy, its `effort`. It is the number of substeps in
a slice for py-ste, and the decimal digits of the solver's tolerance for dynamiqs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import dynamiqs as dq
import jax
import jax.numpy as jnp
import numpy as np
import py_ste
import scipy.linalg
from jaxtyping import Array, Complex, Float

dq.set_precision("double")
dq.set_progress_meter(False)
py_ste.set_threads(1)

ValueAndGradient = Callable[[np.ndarray], tuple]


class Closed(NamedTuple):
    """The mean of 1 − |Tr(goal† U inputs)|²/k² over members, each with its drift and gain."""

    drifts: Complex[np.ndarray, "members d d"]
    controls: Complex[np.ndarray, "controls d d"]
    gains: Float[np.ndarray, " members"]
    inputs: Complex[np.ndarray, "d k"]
    goal: Complex[np.ndarray, "d k"]
    edges: Float[np.ndarray, " edges"]


class Open(NamedTuple):
    """The cost 1 − Tr(observable ρ(T)), under Lindblad's equation."""

    drift: Complex[np.ndarray, "d d"]
    controls: Complex[np.ndarray, "controls d d"]
    jumps: Sequence[Complex[np.ndarray, "d d"]]
    initial: Complex[np.ndarray, "d d"]
    observable: Complex[np.ndarray, "d d"]
    edges: Float[np.ndarray, " edges"]


class SetUp(NamedTuple):
    """A function from an effort to the rival's value and gradient, and the efforts to try."""

    build: Callable[[int], ValueAndGradient]
    efforts: Sequence[int]
    effort_in_words: str


_SUZUKI = 1 / (4 - 4 ** (1 / 3))
_STAGE_LENGTHS = {1: [1.0], 2: [1.0], 4: [_SUZUKI, _SUZUKI, 1 - 4 * _SUZUKI, _SUZUKI, _SUZUKI]}
_SUBSTEPS = sorted({round(2 ** (power / 3)) for power in range(31)})


def _trotter(model: Closed, order: int, layout: str, substeps: int) -> ValueAndGradient:
    """Return py-ste's value and gradient, with a product formula of the given order.

    Its own formula is of first order. It gets higher ones through its list of controls: a list that
    reads the same both ways is of second order, and Suzuki's five such stages are of fourth.
    """
    (drift,), controls, k = model.drifts, model.gains * model.controls, model.inputs.shape[1]
    count, substep = len(controls), (model.edges[1] - model.edges[0]) / substeps
    listed = [*range(count), *range(count - 2, -1, -1)] if order > 1 else list(range(count))
    shares = np.eye(count)[:, listed]
    shares /= shares.sum(axis=1, keepdims=True)
    lengths = np.tile(_STAGE_LENGTHS[order], substeps)

    # Half a stage of the drift, moved from one end of the pulse to the other, centres the controls.
    half_stage = scipy.linalg.expm(-0.5j * substep * lengths[0] * drift)
    inputs, goal = half_stage.conj().T @ model.inputs, half_stage.conj().T @ model.goal
    operators = controls[listed]
    if order == 4:  # The stages differ in length, which the drift can follow only as a control.
        drift, operators = 0 * drift, np.array([drift, *operators])
    drift_lengths = (lengths + np.roll(lengths, 1)) / 2
    evolver = py_ste.get_unitary_evolver(drift, operators, sparse=layout == "sparse")

    def evaluate(amplitudes: np.ndarray) -> tuple[float, np.ndarray]:
        stages = lengths[:, None] * (amplitudes @ shares)[:, None]
        if order == 4:
            stages = np.insert(stages, 0, drift_lengths, axis=2)
        rows = np.asfortranarray(stages.reshape(-1, len(operators)), complex)
        if k == 1:
            fidelity, slope = evolver.switching_function(
                rows, inputs, substep, goal @ goal.conj().T
            )
        elif layout == "whole gate":  # It returns the average gate infidelity on all d levels.
            target, size = goal @ inputs.conj().T, len(inputs)
            error, slope = evolver.gate_switching_function(rows, substep, target)
            fidelity = ((1 - error) * size * (size + 1) - size) / k**2
            slope = -slope * size * (size + 1) / k**2
        else:  # Only the k computational states are followed, one at a time.
            finals = evolver.propagate_collection(rows, inputs, substep)
            overlap = np.vdot(goal, finals) / k
            fidelity, slope = abs(overlap) ** 2, 0
            for state, final, wanted in zip(inputs.T, finals.T, goal.T, strict=True):
                # py-ste carries `observable @ final` back, which must be the costate.
                observable = np.outer(wanted, final.conj()) * overlap / k
                slope += evolver.switching_function(rows, state, substep, observable)[1]
        by_stage = substep * slope.reshape(stages.shape)[..., -len(listed) :]
        return 1 - fidelity.real, -(lengths @ by_stage) @ shares.T

    return evaluate


def py_ste_set_ups(model: Closed | Open) -> dict[str, SetUp]:
    if isinstance(model, Open) or len(model.drifts) > 1:
        return {}
    layouts = ["sparse", "dense"] + ["whole gate"] * (model.inputs.shape[1] > 1)
    return {
        f"order {order}, {layout}": SetUp(
            functools.partial(_trotter, model, order, layout), _SUBSTEPS, ", substeps {}"
        )
        for layout in layouts
        for order in (4, 2, 1)
    }


def _solver_options(solver: str, drift: np.ndarray, edges: np.ndarray, tolerance: Array) -> dict:
    if solver == "Expm":
        return {"method": dq.method.Expm(), "save_states": False}
    # A checkpoint for each step spares dynamiqs repeating any, but it pays for unused ones too.
    expected_steps = 2 * len(edges) + int(edges[-1] * abs(np.linalg.eigvalsh(drift)).max())
    return {
        "method": getattr(dq.method, solver)(rtol=tolerance, atol=tolerance),
        "gradient": dq.gradient.BackwardCheckpointed(expected_steps),
        "save_states": False,
    }


def _hamiltonian(edges: np.ndarray, operators: list[dq.QArray], amplitudes: Array) -> dq.TimeQArray:
    drift, *controls = operators
    pairs = zip(jnp.unstack(amplitudes, axis=-1), controls, strict=True)
    return sum((dq.pwc(edges, values, operator) for values, operator in pairs), dq.constant(drift))


def _schroedinger(model: Closed, solver: str, layout: str) -> Callable:
    (members, size, _), k = model.drifts.shape, model.inputs.shape[1]
    if layout == "sparse":
        # All members and columns as one long ket, which spares the solver a batch of step sizes.
        matrices = [model.drifts, *(model.gains[:, None, None] * each for each in model.controls)]
        blocks = (scipy.linalg.block_diag(*np.repeat(each, k, axis=0)) for each in matrices)
        operators = [dq.asqarray(each, layout=dq.dia) for each in blocks]
        kets = np.tile(model.inputs.T, (members, 1)).reshape(-1, 1)
        gains = np.ones(())
    else:
        operators = [dq.asqarray(each) for each in (model.drifts.squeeze(), *model.controls)]
        gains = model.gains.squeeze()
        kets = model.inputs.T[..., None] if k > 1 else model.inputs
    ends = model.edges[[0, -1]]

    def cost(amplitudes: Array, tolerance: Array) -> Array:
        hamiltonian = _hamiltonian(model.edges, operators, gains[..., None, None] * amplitudes)
        options = _solver_options(solver, model.drifts, model.edges, tolerance)
        finals = dq.sesolve(hamiltonian, kets, ends, **options).final_state.to_jax()
        overlaps = finals.reshape(members, k * size) @ model.goal.T.conj().ravel() / k
        return 1 - jnp.mean(abs(overlaps) ** 2)

    return jax.jit(jax.value_and_grad(cost))


def _lindblad(model: Open, solver: str, layout: str) -> Callable:
    stored = functools.partial(dq.asqarray, layout=dq.dia if layout == "sparse" else dq.dense)
    operators = [stored(each) for each in (model.drift, *model.controls)]
    jumps = [stored(each) for each in model.jumps]
    ends = model.edges[[0, -1]]

    def cost(amplitudes: Array, tolerance: Array) -> Array:
        hamiltonian = _hamiltonian(model.edges, operators, amplitudes)
        options = _solver_options(solver, model.drift, model.edges, tolerance)
        options |= {"vectorized": layout == "vectorized", "exp_ops": [model.observable]}
        result = dq.mesolve(hamiltonian, jumps, model.initial, ends, **options)
        return 1 - result.expects[0, -1].real

    return jax.jit(jax.value_and_grad(cost))


def _to_digits(solve: Callable, digits: int) -> ValueAndGradient:
    """The tolerance is an argument of the compiled function, so trying another compiles nothing."""
    return lambda amplitudes: solve(amplitudes, 10.0**-digits)


def dynamiqs_set_ups(model: Closed | Open) -> dict[str, SetUp]:
    equation = functools.partial(_lindblad if isinstance(model, Open) else _schroedinger, model)
    layouts = ["sparse", "dense"] + ["vectorized"] * isinstance(model, Open)
    adaptive = {
        f"{solver}, {layout}": SetUp(
            functools.partial(_to_digits, equation(solver, layout)),
            range(3, 13),
            ", tolerance 1e-{}",
        )
        for layout in layouts
        for solver in ("Tsit5", "Dopri8")
    }
    exact = SetUp(functools.partial(_to_digits, equation("Expm", "dense")), [0], "")
    return {"Expm": exact} | adaptive


RIVALS = {"py-ste": py_ste_set_ups, "dynamiqs": dynamiqs_set_ups}
