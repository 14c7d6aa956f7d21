"""Whole problems, drawn at random: `draw(seed)` mixes every feature that a user can combine.

Each feature has a function of its own, and a random stream of its own. So a new feature is one more
function and one more line in `draw`, and it leaves what the other features draw for a seed alone.

All sizes are drawn as angles per slice, and then divided by the length of a slice. The problems are
tiny, because compiling them takes far longer than running them.
"""

import functools
import zlib
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.stats
from devices import X, Y, Z, hermitian

import roc_jax as roc


@dataclass(frozen=True)
class WholeProblem:
    """A problem, the engine to run it on (`None` is the default), and a pulse to score.

    `search_options` are further arguments of `roc.optimize`.
    """

    seed: int
    problem: roc.Problem
    engine: object
    amplitudes: np.ndarray
    typical_amplitudes: np.ndarray
    structure: str
    search_options: dict

    def __str__(self):
        problem, system = self.problem, self.problem.system
        noises = [_kind_of_noise(noise) for noise in problem.noise]
        carriers = sum(control.carrier is not None for control in system.controls)
        extras = _kinds(*problem.limits, problem.line, problem.instrument, problem.truncation)
        return (
            f"seed {self.seed}: {_kinds(self.engine) or 'default engine'}, {self.structure}, "
            f"{system.subspace.shape[1]} of {system.dimension} states, {problem.slices} slices, "
            f"{len(system.controls)} controls ({carriers} with a carrier), "
            f"{_kinds(problem.target)}, {_kinds(problem.shape)}, noise {noises}, with [{extras}], "
            f"search options {list(self.search_options)}, {len(system.terms)} terms, "
            f"jumps [{_kinds(*system.jumps)}], constant {system.constant_columns}, "
            f"mixture of {len(system.mixture)} (counted: {problem.count_mixture})"
        )


def _kind_of_noise(noise):
    operators = [each.operator for each in noise.couplings]
    special = [each for each in operators if not isinstance(each, np.ndarray)]
    return _kinds(noise, getattr(noise, "spectrum", None), *special)


def _kinds(*parts):
    return " ".join(type(part).__name__ for part in parts if part is not None)


class Dice:
    """The random stream of one feature."""

    def __init__(self, seed, feature):
        self.rng = np.random.default_rng([seed, zlib.crc32(feature.encode())])

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def one_of(self, *options):
        """Return one option. One that is listed twice is twice as likely."""
        return options[self.rng.integers(len(options))]

    def some_of(self, options):
        """Return one or more of the options, in any order."""
        count = self.rng.integers(1, len(options) + 1)
        return [options[index] for index in self.rng.permutation(len(options))[:count]]

    def between(self, low, high):
        """Return a positive number whose logarithm is uniform."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def unitary(self, size):
        return scipy.stats.unitary_group.rvs(size, random_state=self.rng) * np.ones((size, size))


@dataclass(frozen=True)
class Setting:
    """What all features must agree on. `held` is the number of computational states.

    With `has_sink`, no Hamiltonian touches the last level, so that what falls into it is lost.
    """

    dimension: int
    held: int
    structure: str
    slices: int
    slice_length: float
    has_carriers: bool
    has_sink: bool = False

    @property
    def duration(self):
        return self.slices * self.slice_length


def draw(seed):
    """Return the whole problem of a seed."""
    dice = functools.partial(Dice, seed)
    setting = draw_setting(dice("setting"))
    controls, typical = draw_controls(dice("controls"), setting)
    drift, subspace = draw_drift(dice("drift"), setting), draw_subspace(dice("subspace"), setting)
    system = roc.System(drift, controls, subspace)
    shape = draw_shape(dice("shape"), setting, system, typical)
    problem = roc.Problem(
        system,
        draw_target(dice("target"), setting),
        draw_noises(dice("noises"), setting, system),
        duration=setting.duration,
        slices=setting.slices,
        shape=shape,
        limits=draw_limits(dice("limits"), setting, system, typical, shape),
        line=draw_line(dice("line"), setting, system),
        instrument=draw_instrument(dice("instrument"), setting, system),
        truncation=draw_truncation(dice("truncation"), setting),
    )
    amplitudes = draw_amplitudes(dice("amplitudes"), setting, system, typical)
    engine = draw_engine(dice("engine"), setting)
    options = draw_search_options(dice("search"), problem, engine)
    return WholeProblem(seed, problem, engine, amplitudes, typical, setting.structure, options)


def draw_setting(dice):
    dimension = dice.one_of(1, 2, 2, 2, 2, 3, 3, 3, 4, 4, 4, 5, 6)
    if dice.chance(0.1):
        # From 13 levels on the dense engine multiplies in another way. From 17 on (with carriers)
        # and from 33 on (without) the default may be the column engine.
        dimension = dice.one_of(13, 17, 34)
    structures = ["generic", "generic", "real", "diagonal", "blocks", "blocks", "ladder"]
    if dimension in (2, 4):
        structures += ["paulis"] * 3
    return Setting(
        dimension=dimension,
        held=min(dimension, dice.one_of(1, 2, 2, 2, 3, 4, 4)),
        structure=dice.one_of(*structures),
        slices=dice.one_of(1, 2, 3, 4, 5, 6, 7, 8),
        slice_length=dice.one_of(1.0, 1.0, 1e-9, 1e3) * dice.between(0.5, 2),
        has_carriers=dice.chance(0.3),
    )


def draw_engine(dice, setting):
    if setting.dimension > 6:
        return dice.one_of(None, None, roc.ColumnEngine())
    return dice.one_of(
        None, None, roc.DenseEngine(), roc.ColumnEngine(), roc.ColumnEngine(), roc.ReferenceEngine()
    )


def draw_search_options(dice, problem, engine):
    options = {"precision": "single"} if dice.chance(0.15) else {}
    # The paper's objective needs the whole propagator, and has no term for joint noises.
    has_joint_noise = any(isinstance(noise, roc.Joint) for noise in problem.noise)
    is_on_columns = isinstance(engine, roc.ColumnEngine)
    if dice.chance(0.2) and not (is_on_columns or has_joint_noise or problem.truncation):
        options["objective"] = roc.PaperObjective()
    return options


# ---- The system


def draw_operator(dice, setting, structure=None):
    """Return a Hermitian operator of norm one or less, by default in the setting's structure."""
    operator = draw_structured(dice, setting.dimension, structure or setting.structure)
    return np.pad(operator[:-1, :-1], (0, 1)) if setting.has_sink else operator


def draw_structured(dice, size, structure):
    if dice.chance(0.08):
        return dice.one_of(0.0, 1.0) * np.eye(size)
    matrix, levels = hermitian(dice.rng, size), np.arange(size)
    if structure == "real":
        return matrix.real
    if structure == "diagonal":
        return np.diag(dice.rng.integers(-1, 2, size).astype(float))
    if structure == "blocks":
        block = np.sqrt(levels + 0.5).round()  # Blocks of 2, 4, 6 … levels, as far as they fit.
        block[0] = 0 if size % 2 else 1  # An odd dimension begins with a block of one level.
        return matrix * (block[:, None] == block)
    if structure == "parity flips":
        return matrix * ((levels[:, None] + levels) % 2)
    if structure == "ladder":
        raising = dice.one_of(1, 1j) * np.diag(np.sqrt(levels[1:] / size), -1) / 2
        return dice.one_of(
            raising + raising.conj().T, raising + raising.conj().T, np.diag(levels / size)
        )
    if structure == "paulis":
        factors = [dice.one_of(np.eye(2), X, Y, Z, X, Y, Z) for _ in range(size // 2)]
        return functools.reduce(np.kron, factors) / 2
    return matrix


def draw_drift(dice, setting):
    size = setting.dimension
    kind = dice.one_of("zero", "degenerate", "structured", "structured")
    if kind == "zero":
        return np.zeros((size, size))
    if kind == "degenerate":
        drift = np.diag(np.arange(size) // 2 % 3 / 2)
    elif setting.structure == "ladder":
        drift = np.diag((np.arange(size) / size) ** 2)
    else:
        drift = draw_operator(dice, setting)
    energy_offset = dice.one_of(0, 0, 0, 30) * np.eye(size)
    return (dice.between(0.1, 6) * drift + energy_offset) / setting.slice_length


def draw_carrier(dice, setting):
    if not setting.has_carriers or dice.chance(0.4):
        return None
    angle_per_slice = dice.one_of(0, 1, 1, 1, -1) * dice.between(0.2, 5)
    return roc.Carrier(angle_per_slice / setting.slice_length, dice.one_of(0, dice.between(0.1, 6)))


def draw_controls(dice, setting):
    """Return the controls, and a typical amplitude of each."""
    ranges = {
        "none": None,
        "symmetric": (-1, 1),
        "asymmetric": (-0.4, 1.3),
        "from zero": (0, 1),
        "without zero": (0.2, 1),
        "below only": (0, np.inf),
        "above only": (-np.inf, 0.8),
    }
    shared_kind = dice.one_of("none", "symmetric", "symmetric", None, None)
    controls, typical = [], []
    for index in range(dice.one_of(1, 1, 1, 2, 2, 2, 2, 3, 4)):
        norm = dice.one_of(1, 1, 1, 2 * np.pi, 1e-3)
        amplitude = dice.between(0.1, 2) / (norm * setting.slice_length)
        limits = ranges[shared_kind or dice.one_of(*ranges)]
        bounds = None if limits is None else amplitude * np.array(limits)
        operator = norm * draw_operator(dice, setting)
        controls.append(roc.Control(f"u{index}", operator, bounds, draw_carrier(dice, setting)))
        typical.append(amplitude)
    return controls, np.array(typical)


def draw_subspace(dice, setting):
    kind = dice.one_of("lowest levels", "lowest levels", "any levels", "superpositions")
    if kind == "superpositions":
        return dice.unitary(setting.dimension)[:, : setting.held]
    if kind == "any levels":
        return dice.rng.permutation(setting.dimension)[: setting.held]
    return None if setting.held == setting.dimension else list(range(setting.held))


def draw_truncation(dice, setting):
    if setting.held == setting.dimension or dice.chance(0.75):
        return None
    return roc.Truncation([setting.dimension - 1], penalty=dice.one_of(0.0, 0.1))


# ---- The target


def draw_state(dice, setting):
    """Return a state, over the subspace or over the whole system."""
    size = dice.one_of(setting.held, setting.dimension)
    return dice.one_of(dice.unitary(size), np.eye(size))[:, dice.rng.integers(size)]


def draw_gate(dice, size, virtual_z=False):
    cyclic_shift = np.roll(np.eye(size), 1, axis=0)
    controlled_z = np.diag([1] * (size - 1) + [-1])
    return roc.Gate(dice.one_of(dice.unitary(size), cyclic_shift, controlled_z), virtual_z)


def draw_target(dice, setting):
    kinds = ["gate", "gate", "transfer", "memory"]
    kinds += ["sensing"] * (setting.dimension > 1)
    kinds += ["virtual z"] * 2 * (setting.held in (2, 4))
    kinds += ["spectator"] * 3 * (setting.held == 4)
    kind = dice.one_of(*kinds)
    if kind == "transfer":
        return roc.StateTransfer(draw_state(dice, setting), draw_state(dice, setting))
    if kind == "memory":
        return roc.Memory()
    if kind == "sensing":
        signal = np.diag(np.linspace(-1, 1, setting.dimension))
        signal = dice.one_of(signal, hermitian(dice.rng, setting.dimension))
        return roc.Sensing(draw_state(dice, setting), signal, draw_carrier(dice, setting))
    if kind == "spectator":
        return roc.BesideSpectators(draw_gate(dice, 2, virtual_z=dice.chance(0.5)), 1)
    return draw_gate(dice, setting.held, virtual_z=kind == "virtual z")


# ---- The noises


@dataclass(frozen=True)
class Coupling:
    """How a noise enters, and an rms that turns the state by about a hundredth of a radian."""

    operator: object
    carrier: roc.Carrier | None
    rms: float


def draw_coupling(dice, setting, system):
    if dice.chance(0.3):
        return Coupling(roc.ControlGain(*dice.one_of([], dice.some_of(system.names))), None, 0.01)
    structure = dice.one_of(None, None, None, "generic", "diagonal", "parity flips")
    operator, carrier = draw_operator(dice, setting, structure), draw_carrier(dice, setting)
    return Coupling(operator, carrier, 0.01 / setting.duration)


def draw_spectrum(dice, setting, rms):
    def frequency(low=0.05, high=8.0):
        return dice.between(low, high) / setting.slice_length

    kind = dice.one_of("lorentzian", "peak", "tone", "frozen", "sum", "power", "white", "table")
    if kind == "lorentzian":
        return roc.Lorentzian(rms, frequency())
    if kind == "peak":
        return roc.Lorentzian(rms, frequency(), frequency())
    if kind == "tone":
        return roc.Lorentzian(rms, 0.0, frequency())
    if kind == "frozen":
        return roc.Lorentzian(rms, 0.0)
    if kind == "sum":
        return roc.Exponentials(rms, [1, 2], [frequency(), frequency() + 1j * frequency()])
    if kind == "power":
        exponent = dice.one_of(0.0, 0.7, 1.0, 2.0)
        return roc.PowerLaw(rms, frequency(1e-4, 0.1), frequency(0.3, 8), exponent)
    if kind == "white":
        return roc.White(rms**2 * setting.slice_length)
    values = [dice.between(0.01, 1), dice.between(0.01, 1), dice.one_of(0, 0.01)]
    return draw_table(dice, setting, rms, np.array(values))


def draw_table(dice, setting, rms, values):
    """Return a table of three values, in any convention."""
    convention = dice.one_of("ordinary", "angular")
    omega = np.array([dice.one_of(0, 0.01), dice.between(0.1, 1), dice.between(2, 8)])
    axis = omega / setting.slice_length / (2 * np.pi if convention == "ordinary" else 1)
    sided, densities = dice.one_of("one", "two"), values * setting.slice_length
    return roc.SpectrumTable(axis, densities, sided=sided, frequency=convention, scale=rms)


def draw_joint(dice, setting, system, name):
    pair = [draw_coupling(dice, setting, system) for _ in range(2)]
    # One spectrum serves both, so each matrix takes the size that makes it act as a gain does.
    operators = [
        each.operator
        if isinstance(each.operator, roc.ControlGain)
        else each.operator / setting.duration
        for each in pair
    ]
    carriers = [each.carrier for each in pair]
    if dice.chance(0.3):
        roots = dice.rng.normal(size=(3, 2, 2)) + 1j * dice.rng.normal(size=(3, 2, 2))
        cross_spectra = draw_table(dice, setting, 0.01, roots @ roots.conj().swapaxes(1, 2))
        return roc.Joint(name, operators, cross_spectra, carriers=carriers)
    overlap = dice.one_of(0.0, 0.6, -1.0)
    correlation = [[1, overlap], [overlap, 1]]
    return roc.Joint(name, operators, draw_spectrum(dice, setting, 0.01), correlation, carriers)


def draw_noise(dice, setting, system, name):
    kind = dice.one_of(*["static"] * 3, *["correlated"] * 3, "joint", "lindblad")
    strength = 0.0 if dice.chance(0.04) else 1.0
    if kind == "joint":
        return draw_joint(dice, setting, system, name)
    if kind == "lindblad":
        jump = dice.one_of(np.eye(setting.dimension, k=1), draw_operator(dice, setting))
        return roc.Lindblad(name, jump, strength * 1e-4 / setting.duration)
    coupling = draw_coupling(dice, setting, system)
    if kind == "static":
        return roc.Static(name, coupling.operator, strength * coupling.rms, coupling.carrier)
    spectrum = draw_spectrum(dice, setting, strength * coupling.rms)
    return roc.Correlated(name, coupling.operator, spectrum, coupling.carrier)


def draw_noises(dice, setting, system):
    count = dice.one_of(0, 0, 1, 1, 1, 2, 2, 3)
    noises = [draw_noise(dice, setting, system, f"noise {index}") for index in range(count)]
    static = [noise.name for noise in noises if isinstance(noise, roc.Static)]
    if static and dice.chance(0.45):
        factors = [dice.one_of(*static) for _ in range(dice.one_of(2, 2, 3))]
        noises.insert(dice.one_of(0, len(noises)), roc.HigherOrder(*factors))
    return noises


# ---- Shapes, limits and the signal chain


def draw_shape(dice, setting, system, typical):
    lower, upper = system.bounds
    kind = dice.one_of("steps", "steps", "smooth", "spline", "fourier", "phase", "custom")
    if kind == "smooth":
        return roc.Smooth(dice.between(0.3, 3) * setting.slice_length)
    if kind == "spline":
        return roc.Spline(dice.one_of(4, 6))
    if kind == "fourier":
        return roc.Fourier(dice.one_of(1, max(1, setting.slices - 2)))
    if kind == "phase" and len(typical) > 1 and (lower[:2] < 0).all():
        return roc.PhaseOnly("u0", "u1", 0.35 * typical[:2].min())
    if kind == "custom":
        low, high = lower.clip(-typical), upper.clip(None, typical)

        def chirp(parameters, times):
            phase = parameters[0] + parameters[1] * (times[:, None] / setting.duration) ** 2
            return low + (high - low) * jnp.sin(phase) ** 2

        return roc.CustomShape(chirp, np.ones((2, len(typical))), 0.5)
    return roc.Steps()


def draw_limits(dice, setting, system, typical, shape):
    """Return limits that some pulse within the bounds can keep to."""
    if isinstance(shape, roc.PhaseOnly | roc.CustomShape):
        return []  # These fix their own amplitudes, which a limit could only forbid.
    lower, _ = system.bounds
    zero_is_allowed, limits = bool((lower <= 0).all()), []
    if dice.chance(0.25):
        names = dice.one_of([], dice.some_of(system.names))
        from_zero = zero_is_allowed and dice.chance(0.6)
        limits.append(roc.MaxStep(dice.between(0.2, 1) * typical.min(), names, from_zero))
    if dice.chance(0.3) and zero_is_allowed and setting.slices >= 3:
        limits.append(roc.ZeroEnds())
    could_be_quadratures = len(typical) > 1 and typical[:2].max() < 10 * typical[:2].min()
    if dice.chance(0.4) and could_be_quadratures:
        limits.append(roc.Modulus("u0", "u1", dice.between(0.5, 1.2) * typical[:2].max()))
    if dice.chance(0.25) and setting.slices >= 5:
        nyquist = np.pi / setting.slice_length
        limits.append(roc.Bandwidth(dice.between(0.6, 0.9) * nyquist, 0.9))
    return [limits[index] for index in dice.rng.permutation(len(limits))]


def draw_response(dice, setting):
    time = dice.between(0.05, 0.6) * setting.slice_length
    overshoot = roc.StepResponse(time * np.array([0.2, 1, 2, 3]), [0.1, 1.2, 0.9, 1.0])
    return dice.one_of(roc.LowPass(time), roc.GaussianResponse(time / 3), overshoot)


def draw_line(dice, setting, system):
    if dice.chance(0.75):
        return None
    by_name = {name: draw_response(dice, setting) for name in dice.some_of(system.names)}
    response = dice.one_of(draw_response(dice, setting), by_name)
    settle = dice.one_of(0, 0.6, 1) * setting.slice_length
    return roc.Line(response, oversample=dice.one_of(1, 2, 3), settle=settle)


def draw_instrument(dice, setting, system):
    if dice.chance(0.85):
        return None
    bits = 12 if np.isfinite(system.bounds).all() else None
    return roc.Instrument(sample_rate=2 / setting.slice_length, bits=bits)


def draw_amplitudes(dice, setting, system, typical):
    """Return amplitudes to score. They need not keep to the limits, nor even to the bounds."""
    lower, upper = system.bounds
    low, high = lower.clip(-typical), upper.clip(None, typical)
    shape = (setting.slices, len(typical))
    within = dice.rng.uniform(low, high, shape)
    on_the_edges = np.where(dice.rng.random(shape) < 0.5, low, high)
    with_pauses = within * (dice.rng.random((setting.slices, 1)) < 0.5)
    return dice.one_of(within, within, within, on_the_edges, with_pauses, 2 * within)
