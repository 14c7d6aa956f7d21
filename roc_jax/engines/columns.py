"""The fast engine for large dimensions, which follows only the computational states."""

import itertools
import math

import equinox as eqx
import numpy as np

from ..spec.fit import Fit, fit_exponentials
from ..spec.size import check_memory
from . import rates
from .frame import Frame, frame_of
from .kicks import Memory, Operator, as_matrices
from .splitting import Scheme, choose_scheme, visits
from .stages import ColumnPlan
from .symmetry import adjoint
from .task import AbstractEngine, Reach, Source, Task

# Errors of the whole final state, at the largest amplitudes. Only their small part along the goal
# changes the infidelity.
_TOLERANCES = {"score": 1.5e-5, "spare": 1.5e-5, "search": 3e-3}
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

    def plan(self, task: Task, reach: Reach, purpose: str = "score") -> ColumnPlan:
        if task.ordered or any(len(channel.sources) > 1 for channel in task.channels):
            raise Unsuited("cross-spectra and the paper's objective need the DenseEngine")
        frame = frame_of(task)
        sectors, halves = frame.bases.shape[:2]
        same, groups = tuple(range(sectors)), range(len(frame.groups))
        fits = [_fit(task, reach, index, frame) for index in range(len(task.channels))]
        decays = [np.zeros(1)] * (1 + len(task.orders)) + [fit.conjugate_pairs()[1] for fit in fits]

        energies = np.sum(frame.bases.conj() * (task.drift @ frame.bases), axis=2).real
        start = adjoint(frame.bases) @ task.inputs @ adjoint(frame.rotations)[:, None]
        route = [np.eye(energies.shape[-1]), *(frame.turns[g] for g in visits(len(groups)))]
        changes = [adjoint(then) @ now for now, then in itertools.pairwise(route + route[:1])]
        drives = [_eigenvalues(task, frame, task.controls, group) for group in groups]
        gains = [[_eigenvalues(task, frame, s, group) for s in task.sources] for group in groups]

        scheme = Scheme(self.order or 6, self.substeps)
        if self.order is None:
            least = max(self.substeps, _least_substeps(task, reach, np.concatenate(decays)))
            probes, tolerance = rates.corners(task, reach, 4), _TOLERANCES[purpose]
            scheme = choose_scheme(task, start, energies, drives, changes, probes, tolerance, least)
        state = 16.0 * start.size * sum(map(len, decays))
        per_step = scheme.stages * len(route) * state
        block = task.steps
        if per_step * task.steps > _STORED[purpose]:
            block = max(1, round(np.sqrt(task.steps * state / per_step)))
        needed = block * per_step + task.steps * (
            state / block + 50 * scheme.stages * len(drives[0])
        )
        check_memory(needed, "the column engine", "Use fewer slices, levels or noises.")

        times, lengths = scheme.times(task.steps), scheme.lengths
        spans = np.c_[np.roll(lengths[:, 1], 1), lengths[:, 0]]
        matrices = [[term for term in source if term.control is None] for source in task.sources]
        watch = None if task.watch is None else frame.blocks(task.watch, same)
        origins = [same, *(frame.origins[order[0]] for order in task.orders)]
        return ColumnPlan(
            start=start.mT[:, :, None],
            flows=[
                np.exp(
                    -np.multiply.outer(spans, 1j * energies[:, :, None, None] + b[:, None, None])
                )
                for b in decays
            ],
            changes=tuple(map(as_matrices, changes)),
            eigenvalues=[
                [drive, *(gain if gain.any() else None for gain in each)]
                for drive, each in zip(drives, gains, strict=True)
            ],
            operators=[
                [Operator(frame.blocks(term.matrix, origin), origin, halves) for term in terms]
                for terms, origin in zip(matrices, frame.origins, strict=True)
            ],
            watch=None if watch is None else Operator(watch, same, halves),
            memories=tuple(
                Memory(
                    weights=fit.conjugate_pairs()[0][:, None, None],
                    white=np.array(fit.white) if fit.white else None,
                    source=channel.sources[0],
                    outside=channel.outside,
                    centred=frame.origins[channel.sources[0]] == same,
                )
                for channel, fit in zip(task.channels, fits, strict=True)
            ),
            shares=scheme.shares(len(groups)),
            pauses=spans.sum(1),
            carriers=np.transpose([control.carrier(times[:, 1]) for control in task.controls]),
            noise_carriers=[
                [
                    term.carrier(np.r_[times[:, 0], task.steps])
                    if term.frequency or term.phase
                    else None
                    for term in terms
                ]
                for terms in matrices
            ],
            bases=frame.bases,
            rotations=np.array([frame.rotations[list(origin)] for origin in origins]),
            orders=task.orders,
            block=block,
            scheme=scheme,
            errors=tuple(fit.error for fit in fits),
        )


def _eigenvalues(task: Task, frame: Frame, terms: Source, group: int) -> np.ndarray:
    """Return, for each control of a group, the eigenvalues of the terms that it drives."""
    values = np.zeros((len(task.controls), len(frame.bases), frame.bases.shape[-1]))
    for term in terms:
        if term.control in frame.groups[group]:
            values[term.control] += frame.diagonal(term.matrix, group)
    return values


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


def _least_substeps(task: Task, reach: Reach, decays: np.ndarray) -> int:
    """Return the substeps that the noises need, which the error of the state does not show."""
    fastest = abs(decays).max()
    for source in task.sources:
        frequencies, weights = rates.bohr_frequencies(task, 0 * reach, source)
        fastest = max(fastest, np.sum(weights * frequencies**4) ** 0.25 / 2)
    return math.ceil(fastest / 2 + 1e-9)
