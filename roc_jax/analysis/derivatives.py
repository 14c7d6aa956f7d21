"""The propagator, and its directional derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..cost.lowering import View
from ..cost.objectives import repeats
from ..cost.planning import Evolution, evolutions_for, lowered_of
from ..cost.spare import on_first_that_covers
from ..engines.task import AbstractEngine, Outcome
from ..problem import checks
from ..problem.noise import HigherOrder, Static
from ..problem.problem import Problem, amplitudes_of
from ..problem.pulse import Pulse


@jax.jit
def _evolve(evolutions: tuple[Evolution, ...], amplitudes: Array) -> Outcome:
    outcome = on_first_that_covers(
        lambda evolution: evolution.evolve(amplitudes), evolutions, amplitudes
    )
    return jax.tree.map(lambda x: jnp.where(evolutions[-1].covers(amplitudes), x, jnp.inf), outcome)


def derivative(
    problem: Problem, pulse: Pulse | Any, *noises: str, engine: AbstractEngine | None = None
) -> Complex[Array, "d d"]:
    """Return the derivative of U(T) by the shifts of the named `Static` noises, at zero shift.

    One name gives −i U ∫Ẽ dt. A name twice gives −2 U ∬_{t₁ > t₂} Ẽ(t₁) Ẽ(t₂), and two different
    names the sum of both orderings. With no name it is U(T). It works under `jit` and `grad`.
    """
    amplitudes = amplitudes_of(problem, pulse)
    static = {noise.name: noise for noise in problem.noise if isinstance(noise, Static)}
    checks.check_known(noises, static, "derivative", "Static noise")
    wanted: list[Any] = [static[name] for name in dict.fromkeys(noises)]
    if len(noises) > 1:
        wanted.append(HigherOrder(*noises))
    bare = problem.replace(noise=wanted, truncation=None)
    outcome = _evolve(evolutions_for(bare, amplitudes, View.PROPAGATOR, engine), amplitudes)
    if not noises:
        return outcome.final
    lowered = lowered_of(bare, View.PROPAGATOR)
    return repeats(noises) * lowered.unit_sizes[-1] * outcome.taylor[lowered.recipes[-1].order]
