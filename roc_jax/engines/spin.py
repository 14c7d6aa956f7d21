"""The engine for many spins ½ without further noise (docs/method.md, "The spin engine").

With H = h₀ + h · σ in a step, the step's propagator is

    P = exp(−i h₀) (cos r − i (sin r / r) h · σ),    r = |h|,

so all but the global phase is a unit quaternion. One loop over the steps multiplies these for all
members of an ensemble at once, and the processor's vectors run over the members.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .task import AbstractPlan, Angles, Outcome, Reach, Task, differentiable_once

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# The power series below lose a factor exp(2r) of their accuracy, so larger steps go elsewhere.
_LARGEST_ANGLE = 3.0

Vector = Float[Array, "3 members"]
Quaternion = Float[Array, "4 members"]
Fields = Float[Array, "steps 3 members"]


class _Series(NamedTuple):
    """Power series in r², highest power first. XLA's own sine does not use vectors on a CPU."""

    cosine: Float[np.ndarray, " terms"]  # cos r
    sinc: Float[np.ndarray, " terms"]  # sin(r)/r
    axial: Float[np.ndarray, " terms"]  # (1 − sin(2r)/2r)/r²


def _summed(series: Float[Array, " terms"], squared: Array) -> Array:
    total = series[0]
    for index in range(1, len(series)):  # Horner's rule, unrolled so that it is one kernel.
        total = total * squared + series[index]
    return total


def _dot(a: Vector, b: Vector) -> Float[Array, " members"]:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _cross(a: Vector, b: Vector) -> Vector:
    return jnp.stack(
        [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
    )


@jax.custom_vjp
def _rotation(series: _Series, fields: Fields) -> Quaternion:
    """Return the quaternion (q₀, q) of the product of all steps, which is q₀ − i q · σ."""

    def advance(total: Quaternion, field: Vector) -> tuple[Quaternion, None]:
        squared = _dot(field, field)
        cosine, axis = _summed(series.cosine, squared), _summed(series.sinc, squared) * field
        scalar, vector = total[0], total[1:]
        new_scalar = cosine * scalar - _dot(axis, vector)
        new_vector = cosine * vector + scalar * axis + _cross(axis, vector)
        return jnp.concatenate([new_scalar[None], new_vector]), None

    identity = jnp.zeros((4, fields.shape[-1]), fields.dtype).at[0].set(1)
    return jax.lax.scan(advance, identity, fields)[0]


def _rotation_forward(series: _Series, fields: Fields) -> tuple[Quaternion, tuple]:
    total = _rotation.fun(series, differentiable_once(fields))
    return total, (series, fields, total)


def _rotation_backward(saved: tuple, cotangent: Quaternion) -> tuple[None, Fields]:
    """Carry a torque τ back through the steps. JAX would store several arrays for each of them.

    Any change of a rotation is a small further rotation ω, which changes the cost by τ · ω. A
    change δh of a step's field gives ω = (sin 2r / 2r) δh + (sin r / r)² h × δh + axial · (h · δh)
    h.
    """
    series, fields, total = saved

    def retreat(torque: Vector, field: Vector) -> tuple[Vector, Vector]:
        squared = _dot(field, field)
        cosine, sinc, axial = (_summed(each, squared) for each in series)
        across, along = _cross(field, torque), _dot(field, torque) * field
        slope = cosine * sinc * torque - sinc**2 * across + axial * along
        # The same torque, as it was before this step turned it.
        earlier = torque - 2 * cosine * sinc * across + 2 * sinc**2 * (along - squared * torque)
        return earlier, slope

    scalar, vector = total[0], total[1:]
    at_end = scalar * cotangent[1:] - cotangent[0] * vector - _cross(cotangent[1:], vector)
    return None, jax.lax.scan(retreat, at_end, fields, reverse=True)[1]


_rotation.defvjp(_rotation_forward, _rotation_backward)


class SpinPlan(AbstractPlan):
    """The drift and each control as (h₀, h), their components along the Pauli matrices."""

    drift: Float[np.ndarray, " 4"]
    controls: Float[np.ndarray, "controls 4"]
    inputs: Complex[np.ndarray, "2 k"]
    series: _Series
    # Which components each control has at all. Most have one, and the others then cost nothing.
    acts_on: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def evolve(self, angles: Angles) -> Outcome:
        return jax.tree.map(lambda array: array[0], self.evolve_members(angles[None]))

    def evolve_members(self, angles: Float[Array, "members steps controls"]) -> Outcome:
        members, steps, _ = angles.shape
        components = [jnp.full((steps, members), value) for value in self.drift]
        for control, axes in enumerate(self.acts_on):
            for axis in axes:
                components[axis] += self.controls[control, axis] * angles[..., control].T
        quaternion = _rotation(self.series, jnp.stack(components[1:], axis=1))

        units = (_PAULI * np.array([1, -1j, -1j, -1j])[:, None, None]).astype(self.inputs.dtype)
        phase = jnp.exp(-1j * components[0].sum(0))
        final = jnp.einsum("m,am,aij,jk->mik", phase, quaternion, units, self.inputs)
        nothing = jnp.zeros((members, 0), angles.dtype)
        return Outcome(
            final, jnp.zeros((members, 0, *final.shape[1:]), final.dtype), nothing, nothing
        )


def plan_spins(task: Task, reach: Reach) -> SpinPlan | None:
    """Return the plan, or `None` if the task is more than a spin ½ that turns by small steps."""
    has_carriers = any(control.frequency or control.phase for control in task.controls)
    if len(task.drift) != 2 or task.sources or task.averaged or has_carriers:
        return None
    matrices = np.array([task.drift, *(control.matrix for control in task.controls)])
    drift, *controls = np.einsum("aij,nji->na", _PAULI, matrices).real / 2
    angle = float(np.linalg.norm((abs(drift) + reach.largest @ np.abs(controls))[1:]))
    if angle > _LARGEST_ANGLE:
        return None

    def remainder(terms: int) -> float:
        return (2 * angle) ** (2 * terms) / math.factorial(2 * terms)

    # The count is even, so that a slightly different problem mostly shares the compiled code.
    terms = next(count for count in range(4, 40, 2) if task.steps * remainder(count) < 1e-13)
    n = np.arange(terms)[::-1]
    factorials = np.array([float(math.factorial(each)) for each in range(2 * terms + 2)])
    return SpinPlan(
        drift=drift,
        controls=np.array(controls),
        inputs=np.asarray(task.inputs, complex),
        series=_Series(
            cosine=(-1.0) ** n / factorials[2 * n],
            sinc=(-1.0) ** n / factorials[2 * n + 1],
            axial=4 * (-4.0) ** n / factorials[2 * n + 3],
        ),
        acts_on=tuple(tuple(np.flatnonzero(control).tolist()) for control in controls),
    )
