"""The fast engine for large dimensions, which follows only the computational states."""

import itertools
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...problem.size import check_memory
from ...problem.spectra.fit import Fit, fit_exponentials
from .. import rates
from ..symmetry import adjoint, unit
from ..task import AbstractEngine, Purpose, Reach, Source, Task
from .frame import Frame, frame_of
from .kicks import Kicks, Memory
from .operator import Operator
from .rows import as_factor, as_matrices, as_rows
from .splitting import Oscillations, Scheme, choose_scheme, visits
from .stages import ColumnPlan

# Errors of the whole final state, at the largest amplitudes. Only their small part along the goal
# changes the infidelity.
_TOLERANCES = {Purpose.SCORE: 1.5e-5, Purpose.SPARE: 1.5e-5, Purpose.SEARCH: 3e-3}
# Errors of a noise operator's mean over a step, as a share of its size. A sensor's signal is a
# static source whose error enters the noiseless line twice, hence the strict figure. A search
# cancels that mean, and its error then enters squared.
_STATIC_TOLERANCES = {Purpose.SCORE: 5e-6, Purpose.SPARE: 5e-6, Purpose.SEARCH: 1e-2}
_FLUCTUATING_TOLERANCES = {Purpose.SCORE: 1e-3, Purpose.SPARE: 1e-3, Purpose.SEARCH: 1e-2}
# How far the fastest exponential may decay within a block that the backward pass undoes.
_LARGEST_DECAY = 4.0


class Unsuited(ValueError):
    """The task has a feature that this engine lacks."""


class ColumnEngine(AbstractEngine):
    """Applies Van Loan's blocks to the k computational states, and forms no d×d product.

    It splits between the drift, the noises and each group of commuting controls, with carriers
    running. By default it measures its own error and takes the cheapest scheme that is good enough;
    `order` (4 or 6) and `substeps` per slice fix the scheme instead. Spectra are fitted by
    exponentials. It takes no cross-spectra, and not the paper's objective. Noise on a gain that is
    white, or whose fit has a white part, it takes only if all controls commute and no `Joint` ties
    that gain to a matrix.
    """

    order: int | None = eqx.field(static=True, default=None)
    substeps: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if self.order not in (None, 4, 6):
            raise ValueError(f"order must be 4, 6 or None, got {self.order!r}")
        if not isinstance(self.substeps, int) or self.substeps < 1:
            raise ValueError(f"substeps must be a whole number of 1 or more, got {self.substeps!r}")

    def plan(self, task: Task, reach: Reach, purpose: Purpose = Purpose.SCORE) -> ColumnPlan:
        if task.time_ordered or any(len(channel.sources) > 1 for channel in task.integrals):
            raise Unsuited("cross-spectra and the paper's objective need the DenseEngine")
        frame = frame_of(task)
        same, groups = tuple(range(len(frame.bases))), range(len(frame.groups))
        fits = [_fit(task, reach, index, frame) for index in range(len(task.integrals))]
        jets = np.zeros(1 + len(task.orders))
        decays = np.concatenate([jets, *(fit.conjugate_pairs()[1] for fit in fits)])

        energies = np.sum(frame.bases.conj() * (task.drift @ frame.bases), axis=2).real
        start = adjoint(frame.bases) @ task.inputs @ adjoint(frame.rotations)[:, None]
        route = [np.eye(energies.shape[-1]), *(frame.turns[g] for g in visits(len(groups)))]
        changes = [adjoint(then) @ now for now, then in itertools.pairwise(route + route[:1])]
        drives = [_eigenvalues(task, frame, task.controls, group) for group in groups]
        gains = [[_eigenvalues(task, frame, s, group) for s in task.sources] for group in groups]

        scheme = Scheme(self.order or 6, self.substeps)
        if self.order is None:
            least = max(self.substeps, _least_substeps(task, reach, decays))
            probes, tolerance = rates.corners(task, reach, 4), _TOLERANCES[purpose]
            oscillations = _oscillations(task, probes, purpose)
            scheme = choose_scheme(
                task, start, energies, drives, changes, probes, tolerance, least, oscillations
            )
        block = _block(task.steps * scheme.substeps, decays.real.max() / scheme.substeps)
        copies = 4 * len(scheme.lengths) + task.steps * scheme.substeps / block
        needed = 16.0 * start.size * len(decays) * copies
        needed += 24.0 * task.steps * scheme.stages * len(route) * drives[0][0].size
        check_memory(needed, "the column engine", "Use fewer slices, levels or noises.")

        times, lengths = scheme.times(task.steps), scheme.lengths
        delays = np.roll(lengths[:, 1], 1)
        pauses = delays + lengths[:, 0]
        exponents = np.multiply.outer(pauses, 1j * energies[:, :, None] + decays[:, None])
        ahead = np.exp(-1j * delays[0] * energies)[:, :, None]
        start = (start.mT / ahead)[:, :, None] * np.eye(len(decays), 1)[..., None]

        def operator(matrix: np.ndarray, origins: tuple[int, ...]) -> Operator:
            return Operator(frame.blocks(matrix, origins), origins, energies, delays)

        matrices = [[term for term in source if term.control is None] for source in task.sources]
        origins = [same, *(frame.origins[order[0]] for order in task.orders)]
        return ColumnPlan(
            start=as_rows(start),
            flows={sign: as_factor(np.exp(-sign * exponents)) for sign in (1, -1)},
            changes=tuple(map(as_matrices, changes)),
            eigenvalues=drives,
            gains=[{s: gain for s, gain in enumerate(each) if gain.any()} for each in gains],
            operators=[
                [operator(term.matrix, origin) for term in terms]
                for terms, origin in zip(matrices, frame.origins, strict=True)
            ],
            averaged=[operator(each, same) for each in task.averaged],
            kicks=_kicks(task, frame, fits, delays),
            shares=scheme.shares(len(groups)),
            pauses=pauses,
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
            bases=frame.bases * ahead,
            rotations=np.array([frame.rotations[list(origin)] for origin in origins]),
            block=block * len(lengths),
            scheme=scheme,
            errors=tuple(fit.error for fit in fits),
        )


def _block(substeps: int, decay: float) -> int:
    """Return the largest divisor of the substeps over which the decay can be undone."""
    longest = substeps if decay * substeps <= _LARGEST_DECAY else int(_LARGEST_DECAY / decay)
    return next(size for size in range(max(1, longest), 0, -1) if substeps % size == 0)


def _kicks(task: Task, frame: Frame, fits: list[Fit], delays: np.ndarray) -> Kicks:
    pairs = [np.zeros((2, 1 + len(task.orders))), *(np.array(f.conjugate_pairs()) for f in fits)]
    edges = np.cumsum([pair.shape[1] for pair in pairs]).tolist()
    weights, decays = np.hstack(pairs)
    reads = np.exp(-np.outer(np.r_[delays, 0], decays))
    factors = [part for each in (weights / reads, reads) for part in (each.real, each.imag)]
    sources = [channel.sources[0] for channel in task.integrals]
    return Kicks(
        factors=np.stack(factors, axis=1)[..., None, None, None],
        levels=np.reshape([(fit.weights.sum().real, fit.white) for fit in fits], (-1, 2)),
        memories=tuple(
            Memory(range(*sets), source, channel.leaked, frame.origins[source][0] == 0)
            for sets, source, channel in zip(
                itertools.pairwise(edges), sources, task.integrals, strict=True
            )
        ),
        orders=task.orders,
        count=task.inputs.shape[1],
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
    channel = task.integrals[index]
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
        # White noise has no memory, so all of its terms must act at one place in the splitting.
        raise Unsuited(
            "noise on a gain that is white, or whose fit has a white part, needs the DenseEngine "
            "if the controls do not commute or if a Joint ties that gain to a matrix"
        )
    return Fit(fit.weights[~fast], decays[~fast], white, fit.error)


def _least_substeps(task: Task, reach: Reach, decays: np.ndarray) -> int:
    """Return the substeps that the noises need, which the error of the state does not show."""
    fastest = abs(decays).max()
    for source in task.sources:
        frequencies, weights = rates.bohr_frequencies(
            task, Reach(0 * reach.lower, 0 * reach.upper), source
        )
        fastest = max(fastest, np.sum(weights * frequencies**4) ** 0.25 / 2)
    return math.ceil(fastest / 2 + 1e-9)


def _oscillations(
    task: Task, probes: Float[np.ndarray, "probes controls"], purpose: Purpose
) -> list[Oscillations]:
    """Return how each noise matrix turns while the amplitudes are held at zero, and at each probe.

    Gains are left out. They act together with their controls, so the states show their error.
    """
    static = {source for order in task.orders for source in order}
    matrices = [
        (term, (_STATIC_TOLERANCES if index in static else _FLUCTUATING_TOLERANCES)[purpose])
        for index, source in enumerate(task.sources)
        for term in source
        if term.control is None and term.matrix.any()
    ]
    if not matrices:
        return []
    controls = np.array([control.matrix for control in task.controls])
    found = []
    for amplitudes in (0 * probes[0], *probes):
        energies, basis = np.linalg.eigh(task.drift + np.tensordot(amplitudes, controls, 1))
        gaps = abs(energies[:, None] - energies)
        for term, tolerance in matrices:
            weights = abs(adjoint(basis) @ unit(term.matrix) @ basis) ** 2
            matters = weights > 1e-6 * tolerance**2 / len(basis)
            frequencies = gaps[matters] + abs(term.frequency)
            found.append(Oscillations(frequencies, weights[matters], tolerance))
    return found
