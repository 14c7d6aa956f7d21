"""One start of a search, as a jitted loop over a state of arrays.

The state holds all that the future depends on. So a run gives the same pulse however it is cut
into chunks, wherever these run, and whether or not it went through a checkpoint.
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..cost.terms import CostTerms
from ..problem.shapes import Parameters
from .optimizers import AbstractOptimizer
from .shaping import Shaped, Shaping
from .strategies import LambdaSchedule, Stop

CHUNK = 256
_SMALLEST_OBJECTIVE = 1e-15
_ERROR_PER_EXCESS = 3.0


class Status(enum.IntEnum):
    RUNNING = 0
    REACHED = 1
    STALLED = 2
    FAILED = 3


class Job(eqx.Module):
    """All that the starts of a search share.

    A term is its factor times its unit term. The schedule scales the weights that it `governs`.
    """

    terms: CostTerms
    names: tuple[str, ...] = eqx.field(static=True)
    shaping: Shaping
    optimizer: AbstractOptimizer
    factors: Float[np.ndarray, " terms"]
    weights: Float[np.ndarray, " terms"]
    governs: Float[np.ndarray, " terms"]
    stop: Stop
    schedule: LambdaSchedule | None


class Run(NamedTuple):
    """The next trial, and the best point so far with its value and its terms.

    `mark` is the best value at the iteration `marked`, from which gains are counted. The current
    round of the schedule `began` at that iteration, and multiplies its weights by `scale`.
    """

    trial: Any
    optimizer: Any
    best: Any
    value: Any
    terms: Any
    mark: Any
    marked: Any
    began: Any
    scale: Any
    count: Any
    status: Any


@jax.jit
def begin(job: Job, parameters: Parameters) -> Run:
    parameters = jnp.asarray(parameters)
    zero, infinite = jnp.zeros((), int), jnp.full((), jnp.inf, parameters.dtype)
    terms = jnp.full(len(job.weights), infinite)
    state, one = job.optimizer.init(parameters), jnp.ones_like(infinite)
    return Run(
        parameters, state, parameters, infinite, terms, infinite, zero, zero, one, zero, zero
    )


class Evaluation(NamedTuple):
    """What the optimiser sees at some parameters, and the terms there.

    `value` is log(objective) + penalty: the logarithm keeps the steps in scale as the objective
    falls. The terms are infinite unless the pulse keeps to all bounds and limits.
    """

    value: Float[Array, ""]
    slope: Parameters
    terms: Float[Array, " terms"]


def _evaluate(job: Job, weights: Array, parameters: Parameters) -> Evaluation:
    shaped, pull_back = jax.vjp(job.shaping, parameters)
    terms, slope = job.terms.with_gradient(shaped.amplitudes, weights * job.factors)
    terms = terms * job.factors
    # The excess counts as error, so that no pulse gains by breaking a limit, however good it is.
    total = (terms @ weights + _ERROR_PER_EXCESS * shaped.excess) / _SMALLEST_OBJECTIVE
    # The inverse sinh is the logarithm of any positive objective, and takes a user's negative one.
    value = jnp.arcsinh(total) + shaped.penalty
    by_objective = 1 / (_SMALLEST_OBJECTIVE * jnp.hypot(1, total))
    slopes = Shaped(by_objective * slope, jnp.ones_like(value), by_objective * _ERROR_PER_EXCESS)
    (slope,) = pull_back(slopes)
    sound = jnp.isfinite(value) & jnp.isfinite(slope).all()
    return Evaluation(
        value=jnp.where(sound, value, jnp.inf),
        slope=jnp.where(sound, slope, 0),
        terms=jnp.where(sound & (shaped.excess == 0), terms, jnp.inf),
    )


def evaluated(job: Job, parameters: Parameters) -> Run:
    """Return a run of one iteration, whose `terms` are those of these parameters."""
    run = begin(job, parameters)
    return jax.device_get(
        compiled_advance(jax.device_put(job), jax.device_get(run), np.asarray(1))[0]
    )


def step(job: Job, run: Run) -> tuple[Run, Array]:
    """Evaluate the trial, and return the next state with a row of history."""
    weights = job.weights * jnp.where(job.governs > 0, run.scale, 1)

    @jax.custom_jvp
    def function(parameters: Parameters) -> Array:
        return _evaluate(job, weights, parameters)[0]

    @function.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        value, slope, _ = _evaluate(job, weights, *primals)
        return value, jnp.vdot(slope, *tangents)

    value, slope, terms = _evaluate(job, weights, run.trial)
    state, trial, stuck = job.optimizer.update(run.optimizer, run.trial, value, slope, function)
    total, count = jnp.where(jnp.isfinite(terms[0]), terms @ weights, jnp.inf), run.count + 1
    run = _where(total < run.value, run._replace(best=run.trial, value=total, terms=terms), run)
    # Gains count with the penalty, which a start that overloads a limit has to work off first.
    gained = value < run.mark + jnp.log1p(-job.stop.gain)
    run = _where(gained, run._replace(mark=value, marked=count), run)
    stalled = stuck | (count - run.marked >= job.stop.patience)
    status = jnp.where(stalled, Status.STALLED, Status.RUNNING)
    status = jnp.where(abs(run.value) <= job.stop.cost, Status.REACHED, status)
    status = jnp.where((count == 1) & (value == jnp.inf), Status.FAILED, status)
    row = jnp.concatenate([jnp.stack([run.value, run.scale]), run.terms])
    run = run._replace(trial=trial, optimizer=state, count=count, status=status.astype(int))

    if job.schedule is not None:
        over = (status != Status.RUNNING) | (count - run.began >= job.schedule.iterations)
        again = over & jnp.isfinite(run.value) & ~job.schedule.met(run.terms[0])
        again &= (status == Status.RUNNING) | (run.scale > 1e-12)
        scale = job.schedule.next_scale(run.scale, run.terms[0])
        fresh = begin(job, run.best)._replace(marked=count, began=count, scale=scale, count=count)
        value = run.terms @ (job.weights * jnp.where(job.governs > 0, scale, 1))
        run = _where(again, fresh._replace(value=value, terms=run.terms), run)
    return run, row


def _where(condition: Array, chosen: Run, other: Run) -> Run:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def advance(job: Job, run: Run, until: Any) -> tuple[Run, Float[Array, "chunk columns"]]:
    """Iterate until the count is `until`, for at most a chunk. Return the rows of history too.

    A row holds the best value so far, the schedule's scale and the best point's terms.
    """
    first = run.count

    def going(state: tuple[Run, Array]) -> Array:
        run = state[0]
        return (run.status == Status.RUNNING) & (run.count < jnp.minimum(until, first + CHUNK))

    def iterate(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, row = step(job, state[0])
        return run, state[1].at[state[0].count - first].set(row)

    rows = jnp.zeros((CHUNK, 2 + len(job.weights)), run.value.dtype)
    with jax.default_matmul_precision("highest"):  # Shapes and optimisers multiply matrices too.
        return jax.lax.while_loop(going, iterate, (run, rows))


compiled_advance = jax.jit(advance)
