"""Whole problems with terms, ensembles, jumps, observables, qudits and mixtures.

`draw_general(seed)` mixes these with all that `whole_problems.draw` knows, and in the same way:
each feature has a function and a random stream of its own.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import whole_problems as plain
from devices import hermitian
from whole_problems import Coupling, Dice, WholeProblem, draw_operator

import roc_jax as roc

# The brute force holds a channel as a matrix of (levels²)² numbers for each cell of time.
MOST_LEVELS_OF_A_CHANNEL = 5


def draw_general(seed):
    """Return the whole problem of a seed."""
    dice = functools.partial(Dice, seed)
    setting = draw_setting(dice("setting"))
    controls, typical = plain.draw_controls(dice("controls"), setting)
    functions = Functions(setting, [control.name for control in controls], typical)
    terms = draw_terms(dice("terms"), setting, functions)
    subspace = draw_subspace(dice("subspace"), setting)
    system = roc.System(
        plain.draw_drift(dice("drift"), setting),
        draw_kinds_of_controls(dice("kinds of controls"), controls, terms),
        subspace,
        mixture=draw_mixture(dice("mixture"), setting, subspace),
        terms=terms,
        jumps=draw_jumps(dice("jumps"), setting, functions),
    )
    target = draw_target(dice("target"), setting, system)
    noises = [
        *draw_noises(dice("noises"), setting, system, functions),
        *draw_ensembles(dice("ensembles"), setting, system, functions),
        *draw_forbidden(dice("forbidden"), setting),
    ]
    shape = plain.draw_shape(dice("shape"), setting, system, typical)
    shape = unless_it_names_a_constant(shape, system)
    problem = roc.Problem(
        system,
        target,
        [noises[index] for index in dice("order").rng.permutation(len(noises))],
        duration=setting.duration,
        slices=setting.slices,
        shape=shape,
        limits=draw_limits(dice("limits"), setting, system, typical, shape),
        line=unless_it_names_a_constant(plain.draw_line(dice("line"), setting, system), system),
        instrument=plain.draw_instrument(dice("instrument"), setting, system),
        truncation=plain.draw_truncation(dice("truncation"), setting),
        count_mixture=bool(system.mixture) and dice("count mixture").chance(0.7),
    )
    amplitudes = plain.draw_amplitudes(dice("amplitudes"), setting, system, typical)
    amplitudes = np.where([each.constant for each in system.controls], amplitudes[0], amplitudes)
    engine = plain.draw_engine(dice("engine"), setting)
    needs_the_open_engine = system.jumps or isinstance(target, roc.Observable)
    if needs_the_open_engine and dice("engine for jumps").chance(0.85):
        engine = None
    options = draw_search_options(dice("search"), problem, engine)
    return WholeProblem(seed, problem, engine, amplitudes, typical, setting.structure, options)


def draw_setting(dice):
    setting = plain.draw_setting(dice)
    dimension = 13 if setting.dimension > 6 else max(2, setting.dimension)
    held = dimension if dimension == 6 and dice.chance(0.7) else setting.held
    has_sink = held < dimension <= MOST_LEVELS_OF_A_CHANNEL and dice.chance(0.25)
    return dataclasses.replace(
        setting, dimension=dimension, held=held, slices=min(setting.slices, 6), has_sink=has_sink
    )


def draw_search_options(dice, problem, engine):
    options = plain.draw_search_options(dice, problem, engine)
    is_beyond_the_paper = (
        problem.system.jumps
        or problem.count_mixture
        or isinstance(problem.target, roc.Observable)
        or any(isinstance(noise, roc.Forbidden) for noise in problem.noise)
    )
    if is_beyond_the_paper:
        options.pop("objective", None)
    if any(isinstance(noise, roc.Ensemble) for noise in problem.noise) and dice.chance(0.4):
        options["objective"] = roc.Infidelity(worst_case=True)
    return options


# ---- The system


@dataclasses.dataclass(frozen=True)
class Functions:
    """Draws functions of (u, t) that are of the order of one."""

    setting: plain.Setting
    names: list
    typical: np.ndarray

    def draw(self, dice, scale=1.0):
        first, second = (dice.rng.integers(len(self.names)) for _ in range(2))
        of_controls, of_time = self._of_controls(dice), self._of_time(dice)

        def function(u, t):
            x, y = (u[self.names[index]] / self.typical[index] for index in (first, second))
            return scale * of_controls(x, y) * of_time(t / self.setting.slice_length)

        return function

    def _of_controls(self, dice):
        return dice.one_of(
            lambda x, y: 1.0,
            lambda x, y: x,
            lambda x, y: x * y / 2,
            lambda x, y: jnp.exp(x / 2) / 2,
            lambda x, y: jnp.sin(x + 0.3) * jnp.cos(y),
        )

    def _of_time(self, dice):
        """Return a function of the time in slices. A jump falls between the brute force's cells."""
        slices, angle = self.setting.slices, dice.between(0.3, 4)
        edge = int(dice.rng.integers(slices))
        return dice.one_of(
            *[lambda s: 1.0] * 3,
            lambda s: jnp.cos(angle * s + 0.4),
            lambda s: jnp.exp(-((2 * s / slices - 1) ** 2)),
            lambda s: jnp.where(s < edge, 1.0, -0.5),
            lambda s: jnp.where(s < edge + 0.37, 0.2, 1.0),
        )


def draw_terms(dice, setting, functions):
    def term():
        size = dice.between(0.1, 1.5) / setting.slice_length
        # A user may leave the unit in the operator, or in the function.
        in_operator = dice.one_of(1.0, size)
        operator = in_operator * draw_operator(dice, setting)
        return roc.Term(operator, functions.draw(dice, size / in_operator))

    return [term() for _ in range(dice.one_of(0, 0, 1, 1, 2))]


def draw_kinds_of_controls(dice, controls, terms):
    """Make some controls constant, and take the operator from some if there are terms."""
    changed = []
    for control in controls:
        acts_through_terms = bool(terms) and dice.chance(0.3)
        operator = None if acts_through_terms else control.operator
        carrier = None if acts_through_terms else control.carrier
        changed.append(
            roc.Control(control.name, operator, control.bounds, carrier, dice.chance(0.15))
        )
    return changed


def draw_subspace(dice, setting):
    return list(range(setting.held)) if setting.has_sink else plain.draw_subspace(dice, setting)


def draw_mixture(dice, setting, subspace):
    if setting.held == setting.dimension or dice.chance(0.65):
        return ()
    other = plain.draw_subspace(dice, setting)
    return [(0.7, dice.one_of(subspace, plain.draw_subspace(dice, setting))), (0.3, other)]


def draw_jump_matrix(dice, setting):
    size = setting.dimension
    if setting.has_sink:
        return np.outer(np.eye(size)[-1], np.eye(size)[dice.rng.integers(size - 1)])
    generic = hermitian(dice.rng, size) @ dice.unitary(size)
    return dice.one_of(np.eye(size, k=1), generic, draw_operator(dice, setting))


def draw_jumps(dice, setting, functions):
    if setting.dimension > MOST_LEVELS_OF_A_CHANNEL or not (setting.has_sink or dice.chance(0.3)):
        return []

    def jump():
        matrix = np.sqrt(dice.between(0.01, 2) / setting.duration) * draw_jump_matrix(dice, setting)
        return roc.Term(matrix, functions.draw(dice)) if dice.chance(0.35) else matrix

    return [jump() for _ in range(dice.one_of(1, 1, 2))]


# ---- The target


def draw_observable(dice, setting):
    def matrix_with(eigenvalues):
        basis = dice.one_of(dice.unitary(len(eigenvalues)), np.eye(len(eigenvalues)))
        return basis * eigenvalues @ basis.conj().T

    size = dice.one_of(max(2, setting.held), setting.dimension)
    size = size if size in (setting.held, setting.dimension) else setting.dimension
    mixed = matrix_with(np.pad([0.7, 0.3], (0, size - 2)))
    initial = dice.one_of(plain.draw_state(dice, setting), mixed)
    eigenvalues = dice.one_of(np.eye(size)[0], 1 - np.eye(size)[0], dice.rng.uniform(size=size))
    return roc.Observable(initial, matrix_with(eigenvalues))


def draw_target(dice, setting, system):
    held = setting.held
    if setting.dimension <= MOST_LEVELS_OF_A_CHANNEL and not system.mixture and dice.chance(0.25):
        return draw_observable(dice, setting)
    # Free phases get a generic gate. With a symmetric one, several sets of them may be equally
    # good, and yet differ in the other figures.
    if held == 6:
        beside_a_qutrit = roc.BesideSpectators(roc.Gate(dice.unitary(2), dice.chance(0.5)), 1, 3)
        return dice.one_of(beside_a_qutrit, roc.Gate(dice.unitary(6), True, levels=(3, 2)))
    if held in (3, 4) and dice.chance(0.4):
        return roc.Gate(dice.unitary(held), virtual_z=True, levels=(held,))
    while True:
        target = plain.draw_target(dice, setting)
        if isinstance(target, roc.BesideSpectators):
            return roc.BesideSpectators(roc.Gate(dice.unitary(2), target.gate.virtual_z))
        if isinstance(target, roc.Gate) and target.virtual_z:
            return roc.Gate(dice.unitary(held), virtual_z=True)
        starts_outside = len(getattr(target, "initial", range(held))) != held
        is_sensing = isinstance(target, roc.Sensing)
        if not (system.mixture and starts_outside) and not (system.jumps and is_sensing):
            return target


# ---- The noises


def draw_coupling(dice, setting, system, functions):
    kind = dice.one_of("plain", "plain", "gain", "shift", "term")
    if kind == "plain":
        return plain.draw_coupling(dice, setting, system)
    if kind == "term":
        term = roc.Term(draw_operator(dice, setting), functions.draw(dice))
        return Coupling(term, None, 0.01 / setting.duration)
    names = dice.one_of([], dice.some_of(system.names))
    if kind == "gain":
        return Coupling(roc.ControlGain(*names), None, 0.01)
    shifted = [system.names.index(name) for name in names or system.names]
    return Coupling(roc.ControlShift(*names), None, 0.01 * functions.typical[shifted].min())


def draw_lindblad(dice, setting, functions, name):
    jump, rate = draw_jump_matrix(dice, setting), 1e-4 / setting.duration
    envelope = functions.draw(dice)
    if dice.chance(0.5):
        return roc.Lindblad(name, roc.Term(jump, envelope), rate)
    return roc.Lindblad(name, jump, lambda u, t: rate * (0.1 + envelope(u, t) ** 2))


def draw_noise(dice, setting, system, functions, name):
    kind = dice.one_of(*["static"] * 4, *["correlated"] * 2, "joint", "lindblad", "plain")
    if kind == "plain":
        return plain.draw_noise(dice, setting, system, name)
    if kind == "lindblad":
        return draw_lindblad(dice, setting, functions, name)
    coupling = draw_coupling(dice, setting, system, functions)
    if kind == "static":
        return roc.Static(name, coupling.operator, coupling.rms, coupling.carrier)
    if kind == "correlated":
        spectrum = plain.draw_spectrum(dice, setting, coupling.rms)
        return roc.Correlated(name, coupling.operator, spectrum, coupling.carrier)
    # One spectrum serves both, so the second operator takes the size that suits the first one's.
    size = 0.01 / setting.duration / coupling.rms
    second = roc.Term(size * draw_operator(dice, setting), functions.draw(dice))
    return roc.Joint(
        name,
        [coupling.operator, second],
        plain.draw_spectrum(dice, setting, coupling.rms),
        [[1, 0.6], [0.6, 1]],
        [coupling.carrier, None],
    )


def draw_noises(dice, setting, system, functions):
    names = [f"noise {index}" for index in range(dice.one_of(0, 1, 1, 1, 2, 2))]
    noises = [draw_noise(dice, setting, system, functions, name) for name in names]
    static = [noise.name for noise in noises if isinstance(noise, roc.Static)]
    if static and dice.chance(0.45):
        count = 2 if system.jumps else dice.one_of(2, 2, 3)
        noises.append(roc.HigherOrder(*(dice.one_of(*static) for _ in range(count))))
    return noises


def draw_ensembles(dice, setting, system, functions):
    ensembles = []
    for index in range(dice.one_of(0, 0, 0, 1, 1, 2)):
        coupling, count = draw_coupling(dice, setting, system, functions), dice.one_of(1, 2, 2, 3)
        values = 30 * coupling.rms * dice.rng.uniform(-1, 1, count)
        weights = dice.one_of(None, dice.rng.uniform(0.1, 1, count))
        name = f"ensemble {index}"
        ensembles.append(roc.Ensemble(name, coupling.operator, values, weights, coupling.carrier))
    return ensembles


def draw_forbidden(dice, setting):
    if dice.chance(0.8):
        return []
    state = dice.unitary(setting.dimension)[:, :1]
    levels = dice.one_of(dice.some_of(range(setting.dimension)), state @ state.conj().T)
    return [roc.Forbidden("forbidden", levels, dice.between(0.01, 1))]


# ---- The limits


def draw_limits(dice, setting, system, typical, shape):
    """Return limits on the waveforms. None may name a constant control."""
    constant = {control.name for control in system.controls if control.constant}
    limits = plain.draw_limits(dice, setting, system, typical, shape)
    limits = [limit for limit in limits if unless_it_names_a_constant(limit, system)]
    two_sided = [
        name
        for name, low, high in zip(system.names, *system.bounds, strict=True)
        if low < 0 < high and name not in constant
    ]
    fixes_its_amplitudes = isinstance(shape, roc.PhaseOnly | roc.CustomShape)
    if two_sided and not fixes_its_amplitudes and dice.chance(0.35):
        limits.insert(dice.one_of(0, len(limits)), roc.ZeroArea(dice.some_of(two_sided)))
    return limits


def named_by(part):
    """Return the controls that a limit, a shape or a line names."""
    if isinstance(part, roc.Modulus | roc.PhaseOnly):
        return part.i, part.q
    if isinstance(part, roc.Line):
        return part.response if isinstance(part.response, dict) else ()
    return getattr(part, "controls", ())


def unless_it_names_a_constant(part, system):
    constant = {control.name for control in system.controls if control.constant}
    return None if constant & set(named_by(part)) else part
