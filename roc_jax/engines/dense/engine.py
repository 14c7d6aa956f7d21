"""The fast engine for small dimensions, which carries the whole U(t).

This file plans: it finds the symmetry blocks, counts the moments, and chooses how to take a step.
`plan.py` runs the plan (docs/method.md, "The dense engine").
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from ...problem.size import check_memory
from ...problem.spectra import White
from .. import correlation, legendre, rates, symmetry
from ..symmetry import adjoint
from ..task import (
    AbstractEngine,
    DrivenOperator,
    NoiseIntegral,
    Purpose,
    Reach,
    Source,
    Task,
)
from . import work
from .pieces import piece_length
from .plan import DensePlan, PlannedIntegral, WhiteIntegral, higher_order_sources
from .series import plan_series
from .single_integrals import WhiteSource
from .spectral import plan_spectral
from .step import ExpandedSource
from .table import plan_table

_MOST_MOMENTS = 160
_SERIES_BYTES = 4e8
_SPARE_SERIES_BYTES = 8e6


class DenseEngine(AbstractEngine):
    """Carries the whole propagator, in the blocks that the problem's symmetries allow.

    Each step gives its propagator and the Legendre moments of each noise operator in the toggling
    frame. Every line of the budget follows from these moments, for any spectrum and without a fit.
    It takes every problem, at a cost that grows as the cube of the dimension.

    Example:
        A π pulse whose amplitude is off by 2 % rms has the error (0.02 π / 2)².

        >>> problem = roc.models.qubit(slices=25)
        >>> amplitudes = np.tile([np.pi / problem.duration, 0.0], (25, 1))
        >>> budget = roc.budget(problem, amplitudes, engine=roc.DenseEngine())
        >>> print(f"{budget['amplitude']:.2e}")
        9.87e-04
    """

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> DensePlan:
        if task.fastest_carrier:
            return _with_series(task, reach, purpose)
        spectral = _with_eigenbases(task, reach)
        # A spare has a wide reach, for which a table would be large, and it seldom runs.
        if purpose is Purpose.SPARE:
            return spectral
        return _with_table(task, reach, float(spectral.microseconds)) or spectral


class _Layout(NamedTuple):
    """A task in its symmetry blocks, with the energies centred, which makes their size least."""

    blocks: "_Blocks"
    drift: Complex[np.ndarray, "blocks n n"]
    controls: Source
    centre: float
    largest_gap: float

    def expanded(self, sources: list[Source], counts: "_MomentCounts") -> list[ExpandedSource]:
        pairs = zip(sources, counts.per_source, strict=True)
        return [ExpandedSource(self.blocks.operators(source), count) for source, count in pairs]

    def stack_bytes(self, task: Task) -> float:
        return 16.0 * task.steps * self.drift.size


def _layout(task: Task, reach: Reach, sources: list[Source]) -> _Layout:
    """Return the task in the blocks that its Hamiltonian and some of its sources keep."""
    blocks = _symmetry_blocks(task, sources)
    drift, controls = blocks.matrix(task.drift), blocks.operators(task.controls)
    # Only the blocks that hold inputs count, and no source connects two of them.
    sizes = np.linalg.norm(blocks.bases, axis=1).sum(1).round().astype(int)
    ranges = np.array(
        [
            rates.energy_range(_in_block(task, drift, controls, block, size), reach)
            for block, size in enumerate(sizes)
        ]
    )
    centre = float(ranges.min() + ranges.max()) / 2
    drift = blocks.matrix(task.drift - centre * np.eye(len(task.drift)))
    return _Layout(blocks, drift, controls, centre, float(np.ptp(ranges, axis=1).max()))


def _in_block(task: Task, drift: np.ndarray, controls: Source, block: int, size: int) -> Task:
    own = tuple(each._replace(matrix=each.matrix[block, :size, :size]) for each in controls)
    return dataclasses.replace(task, drift=drift[block, :size, :size], controls=own)


def _all_sources(task: Task) -> list[Source]:
    """A time average is a sum of zeroth moments, so its operator can be one more source."""
    return [*task.sources, *((DrivenOperator(each),) for each in task.averaged)]


def _with_series(task: Task, reach: Reach, purpose: Purpose) -> DensePlan:
    sources = _all_sources(task)
    layout = _layout(task, reach, sources)
    counts = _count_moments(task, reach, len(sources), layout.largest_gap)
    _check_moments(task, layout, counts)
    lowest, highest = rates.energy_range(task, reach)
    series = plan_series(
        layout.drift,
        layout.controls,
        layout.expanded(sources, counts),
        task.steps,
        norm=max(highest - layout.centre, layout.centre - lowest),
        memory=_SPARE_SERIES_BYTES if purpose is Purpose.SPARE else _SERIES_BYTES,
    )
    substeps = 2**series.halvings * series.degree * len(series.propagator_rule)
    time = work.with_series(layout.drift.shape, substeps, sum(counts.per_source))
    return _assemble(task, layout, counts, series, time)


def _with_table(task: Task, reach: Reach, time_to_beat: float) -> DensePlan | None:
    """Return the plan with a Chebyshev table, if that is the faster one."""
    sources = _all_sources(task)
    layout = _layout(task, reach, sources)
    shape, columns = layout.drift.shape, layout.blocks.to_inputs.shape[1]
    counts = _count_moments(task, reach, len(sources), layout.largest_gap)
    moments = sum(counts.per_source)
    fixed, per_function = work.with_table(shape, columns, moments, len(task.controls))
    most_functions = (time_to_beat / task.steps - fixed) / per_function
    if most_functions < 1 or max(counts.per_source, default=0) > _MOST_MOMENTS:
        return None
    expanded = layout.expanded(sources, counts)
    table = plan_table(layout.drift, layout.controls, expanded, reach, most_functions)
    if table is None:
        return None
    _check_moments(task, layout, counts)
    return _assemble(task, layout, counts, table, fixed + per_function * table.degrees.shape[1])


def _with_eigenbases(task: Task, reach: Reach) -> DensePlan:
    """Return the plan that diagonalises each step. White noise there needs no moments."""
    white = [index for index, each in enumerate(task.integrals) if _is_white(task, each)]
    coloured = [each for index, each in enumerate(task.integrals) if index not in white]
    toggled = {source for order in task.orders for source in order}
    toggled |= {source for each in coloured for source in each.sources}
    # The rest only have their expectation taken, so they may break a symmetry. What leaks,
    # though, depends on their elements between the inputs of different blocks.
    leaked = {task.integrals[index].sources[0] for index in white if task.integrals[index].leaked}
    layout = _layout(task, reach, [task.sources[index] for index in sorted(toggled | leaked)])

    without_white = dataclasses.replace(task, integrals=tuple(coloured))
    counts = _count_moments(without_white, reach, len(task.sources), layout.largest_gap)
    counts = counts._replace(
        per_source=[count * (index in toggled) for index, count in enumerate(counts.per_source)]
    )
    _check_moments(task, layout, counts)
    white_sources = [_white_source(task, layout.blocks, task.integrals[index]) for index in white]
    stepper = plan_spectral(
        layout.drift,
        layout.controls,
        layout.expanded(list(task.sources), counts),
        white_sources,
        [layout.blocks.matrix(each) for each in task.averaged],
        layout.largest_gap,
    )
    single = stepper.single_integrals
    columns, nodes = layout.blocks.to_inputs.shape[1], len(single.nodes.times) if single else 0
    inside = sum(bool(source.inside) for source in white_sources)
    needed = layout.stack_bytes(task) * nodes * inside / layout.drift.shape[-1] * 6
    check_memory(needed, "the dense engine", "Use fewer slices, or check the drift's units.")
    time = work.with_eigenbases(layout.drift.shape, columns, counts.per_source, nodes, inside)
    plan = _assemble(without_white, layout, counts, stepper, time)

    planned, level = iter(plan.integrals), np.array(1 / task.step)
    integrals = tuple(
        WhiteIntegral(level, white.index(index)) if index in white else next(planned)
        for index in range(len(task.integrals))
    )
    return dataclasses.replace(plan, integrals=integrals)


def _is_white(task: Task, integral: NoiseIntegral) -> bool:
    return type(integral.spectrum) is White and not task.time_ordered


def _white_source(task: Task, blocks: "_Blocks", integral: NoiseIntegral) -> WhiteSource:
    (source,) = (task.sources[index] for index in integral.sources)
    squares: dict = {}
    for left, right in itertools.product(source, repeat=2):
        product = left.carrier(0) * right.carrier(0) * adjoint(left.matrix) @ right.matrix
        pair = left.control, right.control
        squares[pair] = squares.get(pair, 0) + blocks.matrix(product + adjoint(product)) / 2
    inside = blocks.operators(source)
    size = max(abs(each.matrix).max() for each in source)
    stays = any(abs(each.matrix).max() > symmetry.NEGLIGIBLE * size for each in inside)
    return WhiteSource(squares, inside if stays else None, integral.leaked)


def _check_moments(task: Task, layout: _Layout, counts: "_MomentCounts") -> None:
    if max(counts.per_source, default=0) > _MOST_MOMENTS:
        raise ValueError(
            f"the state turns by up to {layout.largest_gap:.3g} rad in one slice, too fast to "
            "follow a noise within it: use more slices, or check the units of the drift and the "
            "amplitudes"
        )
    needed = layout.stack_bytes(task) * (10 + 5 * sum(counts.per_source))
    check_memory(needed, "the dense engine", "Use fewer slices.")


def _assemble(
    task: Task, layout: _Layout, counts: "_MomentCounts", stepper: Any, time_per_step: float
) -> DensePlan:
    offsets = tuple(map(int, np.cumsum([0, *counts.per_source])))
    blocks = layout.blocks
    return DensePlan(
        stepper=stepper,
        # The bases restore the global phase that centring the energies took out.
        bases=blocks.bases * np.exp(-1j * layout.centre * task.steps),
        to_inputs=blocks.to_inputs.astype(complex),
        input_mask=(np.linalg.norm(blocks.to_inputs, axis=2).T > 0.5).astype(float),
        integrals=_plan_integrals(task, counts.per_integral, offsets),
        microseconds=np.array(task.steps * time_per_step),
        moment_offsets=offsets,
        orders=task.orders,
        collocation_nodes=counts.collocation_nodes,
        averaged_count=len(task.averaged),
        piece=piece_length(task, layout.stack_bytes(task) * (4 + 2 * offsets[-1])),
    )


class _Blocks(NamedTuple):
    """The symmetry blocks, padded with zeros to one size. Each basis begins with its inputs."""

    bases: Complex[np.ndarray, "blocks d n"]
    to_inputs: Complex[np.ndarray, "blocks columns k"]

    def matrix(self, matrix: np.ndarray) -> Complex[np.ndarray, "blocks n n"]:
        return adjoint(self.bases) @ matrix @ self.bases

    def operators(self, operators: Source) -> Source:
        return tuple(each._replace(matrix=self.matrix(each.matrix)) for each in operators)


def _symmetry_blocks(task: Task, sources: list[Source]) -> _Blocks:
    """Return the blocks that hold inputs. No operator leads to the others, so they are dropped."""
    # With the projector among the operators, each sector holds a whole number of input states.
    driven = [*task.controls, *(each for source in sources for each in source)]
    inputs, *matrices = task.inputs, task.drift, *(each.matrix for each in driven)
    is_real = not any(np.imag(each).any() for each in (inputs, *matrices))
    if is_real:  # Then the blocks are real too.
        inputs, *matrices = (np.real(each) for each in (inputs, *matrices))
    drift, *others = matrices
    projector = inputs @ adjoint(inputs)
    sectors = symmetry.sectors([drift, projector, *others])
    occupied = [basis for basis in sectors if np.linalg.norm(adjoint(basis) @ inputs) > 0.5]
    shares = [symmetry.share_of(inputs, basis) for basis in symmetry.packed(occupied)]
    return _Blocks(
        bases=symmetry.padded([share.basis for share in shares]),
        to_inputs=symmetry.padded([share.to_inputs for share in shares]),
    )


class _MomentCounts(NamedTuple):
    per_source: list[int]
    per_integral: list[int]
    collocation_nodes: int


def _count_moments(task: Task, reach: Reach, sources: int, energy_span: float) -> _MomentCounts:
    """Give each source as many Legendre moments as its most demanding use needs.

    A static line needs only the mean. A higher order needs Ẽ(t) itself, at the collocation nodes.
    """
    step_angle = energy_span + 3 * task.fastest_carrier
    in_higher_orders = higher_order_sources(task.orders)
    nodes = 1
    if in_higher_orders:
        nodes = legendre.moments_for(step_angle, 1e-7) + max(map(len, task.orders)) // 2
    per_integral = [rates.moments_needed(task, reach, integral) for integral in task.integrals]
    per_source = [nodes if source in in_higher_orders else 1 for source in range(sources)]
    for integral, count in zip(task.integrals, per_integral, strict=True):
        for source in integral.sources:
            per_source[source] = max(per_source[source], count)
    return _MomentCounts(per_source, per_integral, nodes)


def _plan_integrals(
    task: Task, moment_counts: list[int], offsets: tuple[int, ...]
) -> tuple[PlannedIntegral, ...]:
    covariance_of = correlation.time_ordered_of if task.time_ordered else correlation.covariance_of
    planned = []
    for integral, count in zip(task.integrals, moment_counts, strict=True):
        covariance = covariance_of(integral.spectrum, task.step, task.steps, count)
        indices = tuple(offsets[source] + p for source in integral.sources for p in range(count))
        planned.append(PlannedIntegral(covariance, indices, integral.leaked))
    return tuple(planned)
