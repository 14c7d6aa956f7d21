"""Plots of one pulse."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.budget import Budget, known_amplitudes
from ..analysis.filters import filter_functions
from ..analysis.montecarlo.sweep import Sweep
from ..problem import checks
from ..problem.couplings import ControlGain
from ..problem.noise import Correlated
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ._axes import axes, frequency_unit, text, time_label, twin

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def waveform(
    problem: Problem, pulse: Pulse | Any, *, ax: "Axes | None" = None, label: str = ""
) -> "Axes":
    """Draw each control's amplitude, as the steps that it is. `label` prefixes their names.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.waveform(problem, pulse).get_xlabel()
        'time (ns)'
    """
    amplitudes, ax = known_amplitudes(problem, pulse), axes(ax)
    factor, unit = frequency_unit(problem.time_unit, abs(amplitudes).max())
    for patch in ax.patches:  # A second pulse keeps the unit of the first.
        factor, unit = getattr(patch, "roc_unit", (factor, unit))
    edges = np.linspace(0, problem.duration, problem.slices + 1)
    for name, values in zip(problem.system.names, amplitudes.T, strict=True):
        patch = ax.stairs(values * factor, edges, label=text(f"{label} {name}".strip()), lw=1.2)
        patch.roc_unit, patch.sticky_edges.y[:] = (factor, unit), []
    ax.set(xlabel=time_label("time", problem.time_unit), ylabel=f"amplitude / 2π ({unit})")
    ax.set_ymargin(0.2)  # Room for the legend, since a pulse may fill all of its range.
    ax.autoscale_view()
    ax.legend(loc="upper center", ncols=4, fontsize="small", borderaxespad=0.1, frameon=False)
    return ax


def budget(budget: Budget, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a bar for each line of a budget, and one for the total.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.budget(roc.budget(problem, pulse)).get_xlabel()
        'infidelity'
    """
    checks.as_instance(budget, Budget, "budget", "a Budget")
    names, values, ax = [*budget, "total"], np.array([*budget.values(), budget.total]), axes(ax)
    top = budget.total or 1.0
    floor = max(values[values > 0].min(initial=top) / 5, 1e-6 * top)
    colours = ["C0"] * len(budget) + ["0.35"]
    bars = ax.barh(range(len(names)), (values - floor).clip(0), left=floor, color=colours)
    ax.bar_label(bars, [f"{value:.2e}" for value in values], padding=3)
    ax.set_yticks(range(len(names)), [text(name) for name in names])
    ax.set(xscale="log", xlabel="infidelity", xlim=(floor, top * (top / floor) ** 0.25))
    ax.set_ylim(len(names) - 0.4, -0.6)
    return ax


def filter_function(
    problem: Problem,
    pulse: Pulse | Any,
    noise: str,
    omega: Any = None,
    *,
    ax: "Axes | None" = None,
    label: str = "",
    projected: bool = True,
) -> "Axes":
    """Draw a noise's F(ω)/ω² over its spectrum: the area under their product is its line.

    `omega` holds angular frequencies. With `projected`, a system that can leak also gets the
    projected form, as a dashed line.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.filter_function(problem, pulse, "dephasing").get_xlabel()
        'frequency ω/2π (GHz)'
    """
    known_amplitudes(problem, pulse)
    if omega is None:
        omega = np.geomspace(0.05 / problem.duration, np.pi / problem.step, 500)
    omega = checks.as_real(omega, "omega")
    if omega.ndim != 1 or not omega.size or omega.min() <= 0:
        raise ValueError("omega must be a list of positive angular frequencies")
    full, inside = filter_functions(problem, pulse, noise, omega) / omega**2
    (factor, unit), ax = frequency_unit(problem.time_unit), axes(ax)
    (line,) = ax.loglog(omega * factor, full, label=text(label or "full"), lw=1.3)
    if projected and not np.allclose(inside, full, rtol=1e-6, atol=1e-12 * full.max()):
        name = text(f"{label} projected".strip())
        ax.loglog(omega * factor, inside, "--", color=line.get_color(), label=name, lw=1)
    source = next(each for each in problem.noise if each.name == noise)
    time = (problem.time_unit or "time").replace("us", "µs")
    gain = isinstance(source.couplings[0].operator, ControlGain)
    if isinstance(source, Correlated) and (density := source.spectrum.density(omega)).any():
        back, new = twin(ax, "spectrum")
        if new:
            floor = max(density[density > 0].min() / 3, 1e-7 * density.max())
            back.fill_between(omega * factor, floor, density.clip(floor), color="0.87", lw=0)
            back.set(yscale="log", ylim=(floor, 3 * density.max()))
            back.set_ylabel(
                f"two-sided S(ω), shaded ({time if gain else f'rad²/{time}'})", color="0.4"
            )
    ax.set(xlabel=f"frequency ω/2π ({unit})", xlim=(omega.min() * factor, omega.max() * factor))
    ax.set_ylabel(f"F(ω)/ω² of {text(noise)}" + ("" if gain else f" ({time}²)"))
    ax.legend(loc="lower left", fontsize="small")
    return ax


def sweep(sweep: Sweep, *, ax: "Axes | None" = None, label: str = "", levels: Any = None) -> "Axes":
    """Draw a sweep: a curve for one noise, and for two a map with the contour `levels`.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> sweep = roc.sweep(problem, pulse, {"amplitude": np.linspace(-0.1, 0.1, 5)})
        >>> roc.plot.sweep(sweep).get_xlabel()
        'amplitude (%)'
    """
    checks.as_instance(sweep, Sweep, "sweep", "a Sweep")
    ax, shifts = axes(ax), []
    for (name, values), set_label in zip(
        sweep.shifts.items(), (ax.set_xlabel, ax.set_ylabel), strict=False
    ):
        factor, unit = frequency_unit(sweep.time_unit, abs(values).max())
        gain = name in sweep.gains
        set_label(f"{text(name)} (%)" if gain else f"{text(name)} / 2π ({unit})")
        shifts.append(values * (100 if gain else factor))
    infidelity = sweep.infidelity.clip(1e-15)
    if len(shifts) == 1:
        ax.semilogy(shifts[0], infidelity, label=text(label))
        ax.set_ylabel("infidelity")
        if label:
            ax.legend()
        return ax
    if min(infidelity.shape) < 2:
        raise ValueError("a map needs two or more values of each noise")
    if levels is None:
        high = np.ceil(np.log10(infidelity.max()) + 1e-9)
        low = max(np.floor(np.log10(infidelity.min())), high - 7)
        levels = np.logspace(low, high, 1 + int(high - low) * (2 if high - low > 2 else 6))
    colours = ax.contourf(
        *shifts, infidelity.T.clip(levels[0] * 1.001), levels, norm="log", cmap="viridis_r"
    )
    decades = 10.0 ** np.arange(np.ceil(np.log10(levels[0]) - 1e-9), np.log10(levels[-1]) + 1e-9)
    ax.figure.colorbar(colours, ax=ax, label="infidelity", ticks=decades)
    ax.set_title(text(label))
    return ax
