"""The column engine's loop over the stages of its splitting scheme."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .kicks import Matrices, Memory, Operator, Piece, dot, joined, kick, parted, times, turned
from .splitting import Scheme, visits
from .task import AbstractPlan, Angles, Order, Outcome

State = tuple[Float[Array, "sectors halves rows n"], list[Array]]


class ColumnPlan(AbstractPlan):
    """Tables for the stages of one substep, and the carriers in every stage.

    A stage of the loop starts in the drift's basis, just after the controls of the stage before.
    `flows` holds the drift's factors up to the noises and from there to the controls, for each
    piece. `eigenvalues[group]` holds those of the controls, and then of each source that is a gain.
    The backward pass recomputes `block` steps at a time, unless that is all of them.
    """

    start: Complex[np.ndarray, "sectors halves 1 columns n"]
    flows: list[Complex[np.ndarray, "stages 2 sectors halves sets 1 n"]]
    changes: tuple[Matrices, ...]
    eigenvalues: list[list[Float[np.ndarray, "controls sectors n"] | None]]
    operators: list[list[Operator]]
    watch: Operator | None
    memories: tuple[Memory, ...]
    shares: Float[np.ndarray, "stages visits"]
    pauses: Float[np.ndarray, " stages"]
    carriers: Float[np.ndarray, "all controls"]
    noise_carriers: list[list[Float[np.ndarray, " all"] | None]]
    bases: Complex[np.ndarray, "sectors halves d n"]
    rotations: Complex[np.ndarray, "jets sectors columns k"]
    orders: tuple[Order, ...] = eqx.field(static=True)
    block: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    errors: tuple[float, ...] = eqx.field(static=True)

    @property
    def fit_errors(self) -> tuple[float, ...]:
        return self.errors

    @property
    def _sets(self) -> tuple[int, ...]:
        return tuple(flow.shape[4] for flow in self.flows)

    @property
    def _count(self) -> int:
        return self.rotations.shape[-1]

    def evolve(self, angles: Angles) -> Outcome:
        phase = np.arange(len(self.carriers), dtype=np.int32) % len(self.pauses)
        pauses = jnp.asarray(self.pauses)[phase].at[0].multiply(0.5)
        drive = jnp.repeat(angles, self.scheme.stages, axis=0) * self.carriers
        stages = (phase, pauses, jax.tree.map(lambda c: c[:-1], self.noise_carriers), drive)

        pieces = [self.start / self.flows[0][0, 0]]
        pieces += [jnp.zeros_like(self.start * flow[0, 0]) for flow in self.flows[1:]]
        state = joined(pieces), [jnp.zeros_like(self.start.real)] * (len(self.memories) + 1)
        if self.block >= len(angles):
            state = self._run(state, stages)
        else:
            size = self.block * self.scheme.stages
            whole = len(phase) // size * size
            blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, size, *x.shape[1:]), stages)
            run = jax.checkpoint(lambda state, stages: (self._run(state, stages), None))
            state = jax.lax.scan(run, state, blocks)[0]
            if whole < len(phase):
                state = self._run(state, jax.tree.map(lambda x: x[whole:], stages))
        last = jax.tree.map(lambda carrier: carrier[-1], self.noise_carriers)
        pieces, sums = self._noises(state, 0, pauses[0], last)

        jets = jnp.concatenate(pieces[: len(self.rotations)], axis=2)
        jets = jnp.einsum("shdn,shocn,osck->odk", self.bases, jets, self.rotations)
        totals = jnp.stack([each.sum() for each in sums]) / self._count
        return Outcome(jets[0], jets[1:], totals[:-1], totals[-1] / len(angles))

    def _run(self, state: State, stages: tuple) -> State:
        phase, pauses, factors, drive = stages
        shares, turns = jnp.asarray(self.shares)[phase], []
        for visit, group in enumerate(visits(len(self.eigenvalues))):
            rate, *gains = jax.tree.map(
                lambda v: jnp.tensordot(drive, v, 1), self.eigenvalues[group]
            )
            angle = rate * shares[:, visit, None, None]
            held = jax.lax.stop_gradient(angle)
            turns.append((shares[:, visit], (angle, jnp.cos(held), jnp.sin(held), gains)))
        stage = jax.checkpoint(
            lambda state, inputs: (self._stage(state, *inputs), None),
            policy=jax.checkpoint_policies.dots_saveable,
            prevent_cse=False,
        )
        return jax.lax.scan(stage, state, (phase, pauses, factors, turns))[0]

    def _stage(self, state: State, phase: Array, pause: Array, factors: list, turns: list) -> State:
        pieces, sums = self._noises(state, phase, pause, factors)
        pieces = [
            p * jnp.asarray(flow)[phase, 1] for p, flow in zip(pieces, self.flows, strict=True)
        ]
        rows = times(joined(pieces), self.changes[0])
        for (length, turn), change in zip(turns, self.changes[1:], strict=True):
            angle, cos, sin, gains = jax.tree.map(
                lambda values: jnp.broadcast_to(values[:, None, None, None], self.start.shape), turn
            )

            def act(source: int, piece: Piece, gains: list = gains) -> Piece | None:
                gain = gains[source]
                return None if gain is None else _scaled(piece[:, ::-1], gain)

            pieces = _rotated(parted(rows, self._sets), angle, cos, sin)
            pieces, sums = kick(pieces, sums, act, length, self.orders, self.memories, self._count)
            rows = times(joined(pieces), change)
        return rows, sums

    def _noises(self, state: State, phase: Array | int, pause: Array, factors: list) -> tuple:
        def act(source: int, piece: Piece) -> Piece | None:
            pairs = zip(factors[source], self.operators[source], strict=True)
            terms = [op(piece) if f is None else _scaled(op(piece), f) for f, op in pairs]
            return sum(terms[1:], terms[0]) if terms else None

        pairs = zip(parted(state[0], self._sets), self.flows, strict=True)
        pieces, sums = (
            [piece * jnp.asarray(flow)[phase, 0] for piece, flow in pairs],
            list(state[1]),
        )
        if self.watch is not None:
            sums[-1] += pause * dot(pieces[0], self.watch(pieces[0]))
        return kick(pieces, sums, act, pause, self.orders, self.memories, self._count)


def _scaled(piece: Piece, factor: Array) -> Piece:
    return jax.lax.complex(factor * piece.real, factor * piece.imag)


@jax.custom_jvp
def _rotated(pieces: list[Piece], angle: Array, cos: Array, sin: Array) -> list[Piece]:
    """Apply exp(−i angle), for an angle that is diagonal but for swapping the halves."""
    return [_scaled(piece, cos) + turned(piece[:, ::-1], sin) for piece in pieces]


@_rotated.defjvp
def _rotated_jvp(primals: tuple, tangents: tuple) -> tuple[list[Piece], list[Piece]]:
    """One derivative for the angle, in place of one each for its cosine and its sine."""
    pairs = zip(primals[0], tangents[0], strict=True)
    slopes = [slope + turned(piece[:, ::-1], tangents[1]) for piece, slope in pairs]
    return _rotated(*primals), _rotated(slopes, *primals[1:])
