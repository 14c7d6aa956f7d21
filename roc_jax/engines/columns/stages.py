"""The column engine's stages: what acts on the states, and in which order."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..task import AbstractPlan, Angles, Outcome
from . import reversal
from .kicks import Kicks, Moved
from .operator import Operator
from .rows import Factor, Matrices, Rows, as_states, resized, tapped, times, turned
from .splitting import Scheme, visits

Drive = Float[Array, " controls"]
Eigenvalues = Float[np.ndarray, "controls sectors n"]


class ColumnPlan(AbstractPlan):
    """Tables for the stages of one substep, and the carriers in every stage.

    A stage of the loop starts in the drift's basis, just after the controls of the stage before.
    The noises act first, in the interaction picture, so that the drift takes one factor up to the
    next controls: `flows[1]`, with the inverse `flows[-1]`. For each group, `eigenvalues` holds
    those of the controls, and `gains` those of each source that scales them. The backward pass
    undoes `block` stages at a time.
    """

    start: Float[np.ndarray, "sectors halves sets 2 columns n"]
    flows: dict[int, Factor]
    changes: tuple[Matrices, ...]
    eigenvalues: list[Eigenvalues]
    gains: list[dict[int, Eigenvalues]]
    operators: list[list[Operator]]
    averaged: list[Operator]
    kicks: Kicks
    shares: Float[np.ndarray, "stages visits"]
    pauses: Float[np.ndarray, " stages"]
    carriers: Float[np.ndarray, "all controls"]
    noise_carriers: list[list[Float[np.ndarray, " all"] | None]]
    bases: Complex[np.ndarray, "sectors halves d n"]
    rotations: Complex[np.ndarray, "jets sectors columns k"]
    block: int = eqx.field(static=True)
    scheme: Scheme = eqx.field(static=True)
    errors: tuple[float, ...] = eqx.field(static=True)

    @property
    def fit_errors(self) -> tuple[float, ...]:
        return self.errors

    @property
    def _route(self) -> list[int]:
        return visits(len(self.eigenvalues))

    def evolve(self, angles: Angles) -> Outcome:
        stages = np.arange(len(self.carriers), dtype=np.uint32) % len(self.pauses)
        pauses = jnp.asarray(self.pauses)[stages].at[0].multiply(0.5)
        waves = jax.tree.map(lambda carrier: carrier[:-1], self.noise_carriers)
        drive = jnp.repeat(angles, self.scheme.stages, axis=0) * self.carriers
        held, circles = jax.lax.stop_gradient(drive), []
        for group, shares in zip(self._route, jnp.asarray(self.shares)[stages].T, strict=True):
            angle = _spread(jnp.tensordot(held * shares[:, None], self.eigenvalues[group], 1))
            circles.append((shares, jnp.cos(angle), jnp.sin(angle)))
        inputs = stages, pauses, waves, circles
        blocks = jax.tree.map(lambda x: x.reshape(-1, self.block, *x.shape[1:]), (inputs, drive))
        integrals = len(self.kicks.memories)
        sums = [jnp.zeros_like(self.start[:, :, :1])] * max(integrals + len(self.averaged), 1)
        rows, totals = reversal.run(ColumnPlan._moves, self, (self.start, sums), *blocks)

        waves = jax.tree.map(lambda carrier: carrier[-1], self.noise_carriers)
        rows, gains = self._noises(0, pauses[0], waves, 1, rows, drive[0])
        for index, gain in gains.items():
            totals = totals.at[index].add(gain.sum())
        jets = as_states(rows[:, :, : len(self.rotations)])
        jets = jnp.einsum("shdn,shocn,osck->odk", self.bases, jets, self.rotations)
        totals /= self.kicks.count
        averages = totals[integrals : integrals + len(self.averaged)] / len(angles)
        return Outcome(jets[0], jets[1:], totals[:integrals], averages)

    def _moves(self, inputs: tuple) -> list[reversal.Move]:
        stage, pause, waves, circles = inputs
        moves: list[tuple] = [(self._noises, stage, pause, waves), (self._flow, stage)]
        moves.append((self._change, 0))
        for visit, (group, (length, *circle)) in enumerate(zip(self._route, circles, strict=True)):
            moves += [(self._rotation, *circle), (self._nudge, group, length)]
            moves += [(self._gains, group, length), (self._change, visit + 1)]
        return [functools.partial(move, *given) for move, *given in moves]

    def _flow(self, stage: Array, sign: int, rows: Rows, _: Drive) -> Moved:
        return self.flows[sign].at(stage)(rows), {}

    def _change(self, index: int, sign: int, rows: Rows, _: Drive) -> Moved:
        """The route through the bases is a palindrome, so it holds the inverse of each change."""
        return times(rows, self.changes[::sign][index]), {}

    def _noises(
        self, stage: Array | int, pause: Array, waves: list, sign: int, rows: Rows, _: Drive
    ) -> Moved:
        def act(source: int, piece: Rows) -> Rows:
            pairs = zip(waves[source], self.operators[source], strict=True)
            terms = [op(piece, stage) if w is None else w * op(piece, stage) for w, op in pairs]
            return sum(terms[1:], terms[0])

        watched = {}
        if self.averaged:
            rows, (psi,) = tapped((range(1),), rows)
        for index, operator in enumerate(self.averaged, len(self.kicks.memories)):
            watched[index] = pause * psi * operator(psi, stage)
        actions = {s: functools.partial(act, s) for s, terms in enumerate(self.operators) if terms}
        rows, gains = self.kicks.at(stage)(rows, actions, sign * pause)
        return rows, gains | watched

    def _rotation(self, cos: Array, sin: Array, sign: int, rows: Rows, _: Drive) -> Moved:
        """Apply the controls, which are diagonal but for swapping the halves."""
        return cos * rows + turned(rows[:, ::-1], sign * sin), {}

    def _nudge(self, group: int, length: Array, sign: int, rows: Rows, drive: Drive) -> Moved:
        """Give the rotation its derivative, which then needs neither its cosine nor its sine."""
        angle = length * _rates(drive, self.eigenvalues[group])
        return _nudged(rows, resized(angle, rows.shape)), {}

    def _gains(self, group: int, length: Array, sign: int, rows: Rows, drive: Drive) -> Moved:
        def act(eigenvalues: Eigenvalues, piece: Rows) -> Rows:
            return resized(_rates(drive, eigenvalues), piece.shape) * piece[:, ::-1]

        actions = {s: functools.partial(act, values) for s, values in self.gains[group].items()}
        return self.kicks.at(-1)(rows, actions, sign * length)


def _spread(values: Float[Array, "*stages sectors n"]) -> Float[Array, "*stages sectors 1 1 1 1 n"]:
    return values[..., None, None, None, None, :]


def _rates(drive: Drive, eigenvalues: Eigenvalues) -> Float[Array, "sectors 1 1 1 1 n"]:
    return _spread(jnp.sum(drive[:, None, None] * eigenvalues, axis=0))


@jax.custom_jvp
def _nudged(rows: Rows, angle: Array) -> Rows:
    """Return the rows as they are, with the derivative that a further rotation would give them."""
    return rows


@_nudged.defjvp
def _nudged_jvp(primals: tuple, tangents: tuple) -> tuple[Rows, Rows]:
    return _nudged(*primals), tangents[0] + turned(primals[0][:, ::-1], tangents[1])
