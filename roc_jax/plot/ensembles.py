"""The error across the members of a problem's ensembles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.budget import Budget, budget
from ..analysis.profile import Profile
from ..problem import checks
from ..problem.amplitude_units import is_frequency
from ..problem.couplings import ControlGain, ControlShift, Coupling
from ..problem.ensemble import Ensemble, members_of
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ..problem.term import Term
from ._axes import SMALLEST_SHOWN, axes, shift_unit, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STAR = {"marker": "*", "ms": 13, "ls": "", "clip_on": False, "zorder": 5}


class _Axis(NamedTuple):
    """An ensemble's values in the unit of its label, sorted, and that of the worst member."""

    label: str
    values: Float[np.ndarray, " n"]
    worst: float


def profile(
    problem: Problem,
    pulse: Pulse | Budget | Any,
    over: str | Sequence[str] | None = None,
    *,
    ax: "Axes | None" = None,
    label: str = "",
) -> "Axes":
    """Draw the budget's total over one ensemble as a curve, or over two as a map.

    The mean and the worst of all members are marked.

    Args:
        problem: A problem with one or more `Ensemble`s.
        pulse: A `Pulse`, its amplitudes, or the `Budget` that it has in this problem.
        over: The names of one or two ensembles to show. The plot is the mean over the others.
        ax: The axes to draw on.
        label: The name of a curve, or the title of a map.

    Example:
        >>> gain = roc.Ensemble.uniform("gain", roc.ControlGain(), -0.2, 0.2, count=9)
        >>> problem = roc.models.qubit(slices=25).replace(noise=[gain])
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.profile(problem, pulse).get_xlabel()
        'gain (%)'
    """
    checks.as_instance(problem, Problem, "problem", "a Problem")
    ensembles = {each.name: each for each in members_of(problem.noise).ensembles}
    names = _shown(list(ensembles), over)
    found = (pulse if isinstance(pulse, Budget) else budget(problem, pulse)).profile
    if found is None or list(found.values) != list(ensembles):
        raise ValueError(f"the budget is not of this problem, which has {list(ensembles)}")

    shown = [_axis(problem, ensembles[name], found) for name in names]
    totals = _mean_over_others(found, names).clip(SMALLEST_SHOWN)
    mean, ax = float(np.sum(found.weights * found.infidelity)), axes(ax)
    if len(shown) == 1:
        _draw_curve(ax, shown[0], totals, mean, found.worst, text(label))
    else:
        _draw_map(ax, shown, totals, mean, found.worst)
        ax.set_title(text(label))
    return ax


def _shown(known: list[str], over: str | Sequence[str] | None) -> list[str]:
    if not known:
        raise ValueError("a profile needs an Ensemble. For other noises, use sweep.")
    names = known if over is None else [over] if isinstance(over, str) else list(over)
    checks.check_known(names, known, "over", "ensemble")
    checks.check_unique(names, "over")
    if len(names) not in (1, 2):
        raise ValueError(f"a profile shows one or two of the ensembles {known}: name them in over")
    return names


def is_plain(problem: Problem, coupling: Coupling) -> bool:
    """Tell whether a noise is a plain number, being neither a frequency nor a gain."""
    operator, system = coupling.operator, problem.system
    if isinstance(operator, ControlShift):
        shifted = operator.controls or system.names
        return not all(is_frequency(each) for each in system.controls if each.name in shifted)
    return isinstance(operator, Term)


def _axis(problem: Problem, ensemble: Ensemble, profile: Profile) -> _Axis:
    values = profile.values[ensemble.name]
    factor, label = shift_unit(
        ensemble.name,
        values,
        problem.time_unit,
        gain=isinstance(ensemble.operator, ControlGain),
        plain=is_plain(problem, ensemble.couplings[0]),
    )
    worst = profile._worst_member[list(profile.values).index(ensemble.name)]
    return _Axis(label, factor * np.sort(values), factor * values[worst])


def _mean_over_others(profile: Profile, names: list[str]) -> Float[np.ndarray, "..."]:
    """Return the totals with an axis for each name, along which its values rise."""
    kept = [list(profile.values).index(name) for name in names]
    weights = profile.weights.sum(axis=tuple(kept), keepdims=True)
    totals = np.moveaxis(weights * profile.infidelity, kept, range(len(kept)))
    totals = totals.sum(axis=tuple(range(len(kept), totals.ndim)))
    return totals[np.ix_(*(np.argsort(profile.values[name]) for name in names))]


def _draw_curve(
    ax: Any, axis: _Axis, totals: np.ndarray, mean: float, worst: float, label: str
) -> None:
    (line,) = ax.semilogy(axis.values, totals, ".-", label=label)
    colour = line.get_color()
    ax.axhline(max(mean, SMALLEST_SHOWN), ls="--", lw=1, color=colour, label=f"mean {mean:.2e}")
    height = max(worst, SMALLEST_SHOWN)
    ax.plot(axis.worst, height, color=colour, label=f"worst member {worst:.2e}", **_STAR)
    ax.set(xlabel=axis.label, ylabel="infidelity")
    ax.legend(fontsize="small")


def _draw_map(ax: Any, shown: list[_Axis], totals: np.ndarray, mean: float, worst: float) -> None:
    across, up = shown
    if min(totals.shape) < 2:
        raise ValueError("a map needs two or more values of each ensemble: name one in over")
    # One cell for each member, since nothing is known of what lies between them.
    lowest = max(totals.min(), 1e-7 * totals.max())
    cells = ax.pcolormesh(
        across.values, up.values, totals.T, norm="log", vmin=lowest, cmap="viridis_r"
    )
    bar = ax.figure.colorbar(cells, ax=ax, label="infidelity")
    bar.ax.axhline(max(mean, lowest), color="C3", lw=2)
    ax.plot([], [], color="C3", lw=2, label=f"mean {mean:.2e}")
    name = f"worst member {worst:.2e}"
    ax.plot(across.worst, up.worst, color="C3", mec="white", label=name, **_STAR)
    ax.set(xlabel=across.label, ylabel=up.label)
    ax.legend(fontsize="small", framealpha=0.9)
