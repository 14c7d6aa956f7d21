"""The fast engine for large dimensions, which follows only the computational states."""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..spec.fit import Fit, fit_exponentials
from ..spec.size import check_memory
from . import rates, splitting
from .frame import Frame, frame_of
from .kicks import Memory, Operator, kick
from .splitting import Matrices, Scheme, States, as_matrices, rotated, scaled, transformed, visits
from .symmetry import adjoint
from .task import AbstractEngine, AbstractPlan, Angles, Order, Outcome, Reach, Task

_TOLERANCES = {"score": 5e-6, "spare": 5e-6, "search": 3e-3}
_STORED = {"score": 4e8, "spare": 0.0, "search": 4e8}


class Unsuited(ValueError):
    """The task has a feature that this engine lacks."""


class ColumnEngine(AbstractEngine):
    """Applies Van Loan's blocks to the k computational states, and forms no d×d product.

    It splits between the drift, the noises and each group of commuting controls, with carriers
    running. By default it measures its own error and takes the cheapest scheme that is good enough;
    `order` (4 or 6) and `substeps` per slice fix the scheme instead. Spectra are fitted by
    exponentials. It takes no cross-spectra, and not the paper's objective.
    """

    order: int | None = eqx.field(static=True, default=None)
    substeps: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if self.order not in (None, 4, 6):
            raise ValueError(f"order must be 4, 6 or None, got {self.order!r}")
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise ValueError(f"substeps must be a whole number of 1 or more, got {self.substeps!r}")

    def plan(self, task: Task, reach: Reach, purpose: str = "score") -> "ColumnPlan":
        if task.ordered or any(len(channel.sources) > 1 for channel in task.channels):
            raise Unsuited("cross-spectra and the paper's objective need the DenseEngine")
        frame = frame_of(task)
        fits = [_fit(task, reach, index, frame) for index in range(len(task.channels))]
        memories, decays, origins = _sets(task, frame, fits)

        energies = np.sum(frame.bases.conj() * (task.drift @ frame.bases), axis=2).real
        start = (adjoint(frame.bases) @ task.inputs @ adjoint(frame.rotations)[:, None]).mT
        start = np.stack([start.real, start.imag], axis=2)[:, :, None]
        route = [np.eye(energies.shape[-1]), *(frame.turns[g] for g in visits(len(frame.groups)))]
        changes = tuple(
            as_matrices(adjoint(b) @ a) for a, b in itertools.pairwise(route + route[:1])
        )

        def eigenvalues(terms: tuple, group: int) -> np.ndarray | None:
            values = np.zeros((len(task.controls), len(energies), energies.shape[-1]))
            for term in terms:
                if term.control in frame.groups[group]:
                    values[term.control] += frame.diagonal(term.matrix, group)
            return values if terms is task.controls or values.any() else None

        sums = [[eigenvalues(terms, group) for terms in (task.controls, *task.sources)]
                for group in range(len(frame.groups))]  # fmt: skip
        scheme = Scheme(self.order or 6, self.substeps)
        if self.order is None:
            least = max(self.substeps, _least_substeps(task, reach, decays))
            drives = [each[0] for each in sums if each[0] is not None]
            probes, tolerance = rates.corners(task, reach, 4), _TOLERANCES[purpose]
            scheme = splitting.choose_scheme(
                task, start, energies, drives, changes, probes, tolerance, least
            )

        stored = 24.0 * start.size * len(decays) * task.steps * scheme.stages * len(route) / 2
        tables = 40.0 * energies.size * task.steps * scheme.stages * len(route) * len(sums[0])
        check_memory(
            tables / task.steps + stored**0.5 * 1e4, "the column engine", "Use fewer noises."
        )
        times, halves = scheme.times(task.steps), frame.bases.shape[1]
        matrices = [[term for term in source if term.control is None] for source in task.sources]
        exponents = 1j * energies[:, :, None, None, None] + decays[:, None, None, None]
        flows = np.exp(-np.multiply.outer(scheme.lengths, exponents))
        blocks = max(1, math.ceil(np.sqrt(task.steps) * (stored > _STORED[purpose])))
        same = tuple(range(len(energies)))
        return ColumnPlan(
            start=np.pad(start, [(0, 0), (0, 0), (0, len(decays) - 1), (0, 0), (0, 0), (0, 0)]),
            flows=np.stack([flows.real, flows.imag], axis=2),
            changes=changes,
            eigenvalues=sums,
            operators=[
                [Operator(frame.blocks(term.matrix, origin), origin, halves) for term in terms]
                for terms, origin in zip(matrices, frame.origins, strict=True)
            ],
            watch=None
            if task.watch is None
            else Operator(frame.blocks(task.watch, same), same, halves),
            memories=memories,
            shares=scheme.shares(len(frame.groups)),
            pauses=scheme.lengths[:, 0] + np.roll(scheme.lengths[:, 1], 1),
            carriers=np.transpose([control.carrier(times[:, 1]) for control in task.controls]),
            noise_carriers=[
                [term.carrier(np.r_[times[:, 0], task.steps]) for term in terms]
                for terms in matrices
            ],
            bases=frame.bases,
            rotations=np.array([frame.rotations[list(origin)] for origin in origins]),
            orders=task.orders,
            blocks=blocks,
            scheme=scheme,
            errors=tuple(fit.error for fit in fits),
        )


def _fit(task: Task, reach: Reach, index: int, frame: Frame) -> Fit:
    """Return a channel's exponentials, per step. Those far too fast for the system become white."""
    channel = task.channels[index]
    series = channel.spectrum.series()
    slow = series is not None and abs(series[1]).max() * task.step < 1
    top = 1.0 if slow else max(rates.top_frequency(task, reach, channel), 20 / task.steps)
    fit = fit_exponentials(channel.spectrum, task.steps * task.step, top / task.step)
    decays = fit.rates * task.step
    fast = decays.real > max(20 * top, 400 / task.steps)
    white = fit.white / task.step + 2 * np.sum(fit.weights[fast] / decays[fast]).real
    sites = {
        next((g for g, group in enumerate(frame.groups) if term.control in group), None)
        for term in task.sources[channel.sources[0]]
    }
    if white and sites != {None} and (len(sites) > 1 or len(frame.groups) > 1):
        raise Unsuited("white noise on the gain of non-commuting controls needs the DenseEngine")
    return Fit(fit.weights[~fast], decays[~fast], white, fit.error)


def _sets(
    task: Task, frame: Frame, fits: list[Fit]
) -> tuple[tuple[Memory, ...], Complex[np.ndarray, " sets"], list[tuple[int, ...]]]:
    """Lay out the sets of columns: the channels, each set's decay, and the sectors of the jets."""
    same = tuple(range(len(frame.bases)))
    decays, memories = [0j] * (1 + len(task.orders)), []
    for channel, fit in zip(task.channels, fits, strict=True):
        (source,), (weights, each) = channel.sources, fit.conjugate_pairs()
        memories.append(
            Memory(
                weights=np.array([weights.real, weights.imag])[..., None, None, None],
                white=np.array(fit.white) if fit.white else None,
                source=source,
                first=len(decays),
                outside=channel.outside,
                centred=frame.origins[source] == same,
            )
        )
        decays.extend(each)
    origins = [same, *(frame.origins[order[0]] for order in task.orders)]
    return tuple(memories), np.array(decays), origins


def _least_substeps(task: Task, reach: Reach, decays: np.ndarray) -> int:
    """Return the substeps that the noises need, which the error of the state does not show."""
    fastest = abs(decays).max()
    for source in task.sources:
        frequencies, weights = rates.bohr_frequencies(task, 0 * reach, source)
        fastest = max(fastest, np.sum(weights * frequencies**4) ** 0.25 / 2)
    return math.ceil(fastest / 2 + 1e-9)


class ColumnPlan(AbstractPlan):
    """Tables for the stages of one substep, and the carriers in every stage.

    `eigenvalues[group]` holds the controls' own, and then those of each source that is a gain.
    With more than one of `blocks`, the backward pass recomputes each block of stages.
    """

    start: States
    flows: Float[np.ndarray, "stages 2 2 sectors halves sets 1 1 n"]
    changes: tuple[Matrices, ...]
    eigenvalues: list[list[Float[np.ndarray, "controls sectors n"] | None]]
    operators: list[list[Operator]]
    watch: Operator | None
    memories: tuple[Memory, ...]
    shares: Float[np.ndarray, "stages visits"]
    pauses: Float[np.ndarray, " stages"]
    carriers: Float[np.ndarray, "all controls"]
    noise_carriers: list[list[Float[np.ndarray, " all"]]]
    bases: Complex[np.ndarray, "sectors halves d n"]
    rotations: Complex[np.ndarray, "jets sectors columns k"]
    orders: tuple[Order, ...] = eqx.field(static=True)
    blocks: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    errors: tuple[float, ...] = eqx.field(static=True)

    @property
    def fit_errors(self) -> tuple[float, ...]:
        return self.errors

    def evolve(self, angles: Angles) -> Outcome:
        total = len(self.carriers)
        phase = np.arange(total) % len(self.pauses)
        pauses = jnp.asarray(self.pauses)[phase].at[0].multiply(0.5)
        drive = jnp.repeat(angles, self.scheme.stages, axis=0) * self.carriers
        factors = jax.tree.map(lambda carrier: carrier[:-1], self.noise_carriers)
        stages = (phase, pauses, factors, drive)

        state = jnp.asarray(self.start), jnp.zeros(len(self.memories) + 1, angles.dtype)
        if self.blocks == 1:
            state = self._run(state, stages)
        else:
            size = max(s for s in range(1, len(angles) // self.blocks + 2) if len(angles) % s == 0)
            cut = jax.tree.map(lambda x: x.reshape(len(angles) // size, -1, *x.shape[1:]), stages)
            run = jax.checkpoint(lambda state, stages: (self._run(state, stages), None))
            state = jax.lax.scan(run, state, cut)[0]
        last = jax.tree.map(lambda carrier: carrier[-1], self.noise_carriers)
        states, sums = self._noise(*state, pauses[0], last)

        jets = states[:, :, : len(self.rotations)]
        jets = jax.lax.complex(jets[:, :, :, 0], jets[:, :, :, 1])
        jets = jnp.einsum("shdn,shocn,osck->odk", self.bases, jets, self.rotations)
        return Outcome(jets[0], jets[1:], sums[:-1], sums[-1] / len(angles))

    def _run(self, state: tuple, stages: tuple) -> tuple:
        phase, pauses, factors, drive = stages
        shares, turns = jnp.asarray(self.shares)[phase], []
        for visit, group in enumerate(visits(len(self.eigenvalues))):
            angle, *gains = (
                None if values is None else jnp.tensordot(drive, values, 1)[:, :, None, None, None]
                for values in self.eigenvalues[group]
            )
            angle = (angle.T * shares[:, visit]).T[:, :, None]  # type: ignore[union-attr]
            turns.append((jnp.cos(angle), jnp.sin(angle), shares[:, visit], gains))
        stage = jax.checkpoint(
            lambda state, inputs: (self._stage(*state, *inputs), None),
            policy=jax.checkpoint_policies.dots_saveable,
            prevent_cse=False,
        )
        return jax.lax.scan(stage, state, (phase, pauses, factors, turns))[0]

    def _stage(
        self, states: States, sums: Array, phase: Array, pause: Array, factors: list, turns: list
    ) -> tuple[States, Array]:
        before, after = jnp.asarray(self.flows)[phase]
        states, sums = self._noise(states, sums, pause, factors)
        states = transformed(scaled(states, *before), self.changes[0])
        for (cos, sin, length, gains), change in zip(turns, self.changes[1:], strict=True):

            def act(source: int, x: States, gains: list = gains) -> States | None:
                return None if gains[source] is None else gains[source] * x[:, ::-1]

            states, gained = kick(states, act, length, self.orders, self.memories, self._count)
            states, sums = transformed(rotated(states, cos, sin), change), sums.at[:-1].add(gained)
        return scaled(states, *after), sums

    def _noise(self, states: States, sums: Array, pause: Array, factors: list) -> tuple:
        def act(source: int, x: States) -> States | None:
            pairs = zip(factors[source], self.operators[source], strict=True)
            return sum(f * operator(x) for f, operator in pairs) if factors[source] else None

        psi = states[:, :, 0]
        watched = jnp.sum(psi * self.watch(psi)) / self._count if self.watch else 0.0
        states, gained = kick(states, act, pause, self.orders, self.memories, self._count)
        return states, sums + jnp.append(gained, pause * watched)

    @property
    def _count(self) -> int:
        return self.rotations.shape[-1]
