"""From a pulse to the angles that an engine takes (docs/method.md, "Terms and ensembles").

An engine knows only a Hamiltonian that is linear in some angles, each held over a step. All else
happens here: the line filters the pulse, each member of the ensembles changes it, functions of it
are evaluated, and what changes within a step becomes a staircase.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem.grid import Amplitudes
from ..problem.line import filtered
from ..problem.term import Function, evaluate

_POINTS_PER_CHUNK = 2048


@dataclasses.dataclass(frozen=True)
class UsersFunction:
    """A term's function. Two are equal if they compute the same, and then share compiled code."""

    digest: str
    function: Function = dataclasses.field(compare=False)
    owner: str = dataclasses.field(compare=False)


class ControlChange(NamedTuple):
    """How a noise ε moves the amplitudes: by ε u if it is a gain, else by ε, in some columns."""

    is_gain: bool
    columns: tuple[int, ...]


class Coefficient(NamedTuple):
    """A factor in front of a matrix. It is the product of those of its fields that are given.

    Attributes:
        control: The amplitude of this control.
        ensemble: The member's value in this ensemble.
        function: A function of the amplitudes and of time.
        expanded: Take the function's Taylor coefficient by these noises, instead of its value.
        squared: Take the function's square, as a jump operator's rate does.
    """

    control: int | None = None
    ensemble: int | None = None
    function: UsersFunction | None = None
    expanded: tuple[ControlChange, ...] = ()
    squared: bool = False


class Points(NamedTuple):
    """Where coefficients are evaluated. The leading axes broadcast against each other."""

    amplitudes: Float[Any, "... controls"]
    times: Float[Any, "..."]
    ensemble_values: Float[Any, "... ensembles"]

    @property
    def shape(self) -> tuple[int, ...]:
        leading = self.amplitudes.shape[:-1], self.times.shape, self.ensemble_values.shape[:-1]
        return np.broadcast_shapes(*leading)


def _along(function: Callable[[Array], Array], direction: Array, at: Array) -> Array:
    return jax.jvp(function, (at,), (direction,))[1]


def _function_values(coefficient: Coefficient, names: tuple[str, ...], points: Points) -> Array:
    assert coefficient.function is not None
    amplitudes = jnp.broadcast_to(points.amplitudes, (*points.shape, len(names))).astype(float)
    times = jnp.broadcast_to(points.times, points.shape)
    function: Callable[[Array], Array] = functools.partial(
        evaluate, coefficient.function.function, names, times=times
    )
    # The noises move the amplitudes along straight lines, so each power of a noise is one more
    # derivative along a fixed direction.
    for change in coefficient.expanded:
        moved = np.isin(np.arange(len(names)), change.columns)
        direction = jnp.where(moved, amplitudes if change.is_gain else jnp.ones_like(amplitudes), 0)
        function = functools.partial(_along, function, direction)
    values = function(amplitudes)
    return values**2 if coefficient.squared else values


_compiled_function_values = jax.jit(_function_values, static_argnums=(0, 1))


def _known_function_values(
    coefficient: Coefficient, names: tuple[str, ...], points: Points
) -> Float[np.ndarray, "..."]:
    """Evaluate a function now. Points go in chunks of one size, so that it compiles only once."""
    amplitudes = np.broadcast_to(points.amplitudes, (*points.shape, len(names)))
    amplitudes = amplitudes.reshape(-1, len(names))
    times = np.broadcast_to(points.times, points.shape).ravel()
    values = []
    for first in range(0, len(times), _POINTS_PER_CHUNK):
        places = np.arange(first, first + _POINTS_PER_CHUNK).clip(max=len(times) - 1)
        chunk = Points(amplitudes[places], times[places], np.zeros(0))
        with jax.ensure_compile_time_eval():
            values.append(np.asarray(_compiled_function_values(coefficient, names, chunk), float))
    return np.concatenate(values)[: len(times)].reshape(points.shape)


def coefficient_values(
    coefficient: Coefficient, names: tuple[str, ...], points: Points, xp: Any
) -> Float[Any, "..."]:
    """Evaluate a coefficient. With `xp=np` its values are known even while a function is traced."""
    factors = []
    if coefficient.control is not None:
        factors.append(points.amplitudes[..., coefficient.control])
    if coefficient.ensemble is not None:
        factors.append(points.ensemble_values[..., coefficient.ensemble])
    if coefficient.function is not None and xp is jnp:
        factors.append(_function_values(coefficient, names, points))
    elif coefficient.function is not None:
        factors.append(_known_function_values(coefficient, names, points))
    return xp.broadcast_to(
        math.prod(factors[1:], start=factors[0] if factors else 1.0), points.shape
    )


class Staircase(NamedTuple):
    """Stands for coefficients that change within a step, by two stairs in each of its substeps.

    A stair's height is a weighted sum of the values at `times`. The two heights keep the mean and
    the slope of the coefficient, which is the commutator-free Magnus method of order four.
    """

    times: Float[np.ndarray, "steps substeps nodes"]
    weights: Float[np.ndarray, "steps substeps stairs nodes"]

    @property
    def stairs_per_step(self) -> int:
        return self.weights.shape[1] * self.weights.shape[2]


class Drive(eqx.Module):
    """Gives each member's angles: a column for each coefficient, and a row for each stair.

    Attributes:
        scales: The angle per step that each coefficient's unit value gives.
        carriers: The frequency and the phase of each column, unless the engine follows carriers.
        gains, shifts: What each member does to the amplitudes, u → gain · u + shift.
        constant: The columns of the pulse that pass the line unchanged.
    """

    scales: Float[np.ndarray, " columns"]
    carriers: Float[np.ndarray, "2 columns"] | None
    gains: Float[np.ndarray, "members controls"]
    shifts: Float[np.ndarray, "members controls"]
    ensemble_values: Float[np.ndarray, "members ensembles"]
    line_kernel: Float[np.ndarray, "steps controls"] | None
    staircase: Staircase
    coefficients: tuple[Coefficient, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    constant: tuple[int, ...] = eqx.field(static=True)
    oversample: int = eqx.field(static=True)

    def angles(self, amplitudes: Amplitudes, xp: Any = jnp) -> Float[Any, "members stairs columns"]:
        if self.line_kernel is not None:
            amplitudes = filtered(amplitudes, self.line_kernel, self.oversample, xp, self.constant)
        return self.felt_angles(amplitudes, xp)

    def felt_angles(
        self, felt: Float[Any, "steps controls"], xp: Any
    ) -> Float[Any, "members stairs columns"]:
        """Return the angles for the amplitudes behind the line."""
        members, staircase = len(self.gains), self.staircase
        of_members = self.gains[:, None] * felt + self.shifts[:, None]
        if staircase.stairs_per_step == 1:
            points = Points(of_members, staircase.times[:, 0, 0], self.ensemble_values[:, None])
            return self.at(points, xp)
        points = Points(
            of_members[:, :, None, None], staircase.times, self.ensemble_values[:, None, None, None]
        )
        heights = xp.einsum("msunc,suhn->msuhc", self.at(points, xp), staircase.weights)
        return heights.reshape(members, -1, len(self.scales)) / staircase.stairs_per_step

    def at(self, points: Points, xp: Any) -> Float[Any, "... columns"]:
        """Return the angles per step at some points."""
        columns = [coefficient_values(each, self.names, points, xp) for each in self.coefficients]
        # Scaled before they are stacked, so that XLA can hand an engine the columns as they are.
        angles = xp.stack([each * self.scales[n] for n, each in enumerate(columns)], axis=-1)
        if self.carriers is None:
            return angles
        frequencies, phases = self.carriers
        return angles * xp.cos(points.times[..., None] * frequencies + phases)
