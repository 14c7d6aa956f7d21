"""Plots of one pulse."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.budget import Budget, known_amplitudes
from ..analysis.filters import filter_functions
from ..analysis.montecarlo.sweep import Sweep
from ..problem import checks
from ..problem.amplitude_units import is_frequency
from ..problem.couplings import ControlGain
from ..problem.noise import Correlated
from ..problem.problem import Problem
from ..problem.pulse import Pulse
from ._axes import SMALLEST_SHOWN, axes, frequency_unit, shift_unit, text, time_label, twin
from .ensembles import is_plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def waveform(
    problem: Problem, pulse: Pulse | Any, *, ax: "Axes | None" = None, label: str = ""
) -> "Axes":
    """Draw each control's amplitude, as the steps that it is. `label` prefixes their names.

    A control without an operator is a plain number, and has an axis of its own.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.waveform(problem, pulse).get_xlabel()
        'time (ns)'
    """
    amplitudes, ax = known_amplitudes(problem, pulse), axes(ax)
    frequencies = np.array([is_frequency(control) for control in problem.system.controls])
    largest = abs(amplitudes[:, frequencies]).max(initial=0)
    factor, unit = frequency_unit(problem.time_unit, largest)
    for patch in ax.patches:  # A second pulse keeps the unit of the first.
        factor, unit = getattr(patch, "roc_unit", (factor, unit))
    ax.set_xlabel(time_label("time", problem.time_unit))
    plain_ax = ax
    if frequencies.any():
        ax.set_ylabel(f"amplitude / 2π ({unit})")
        plain_ax = ax if frequencies.all() else twin(ax, "plain")[0]
    if not frequencies.all():
        plain_names = text(", ".join(np.array(problem.system.names)[~frequencies]))
        plain_ax.set_ylabel(plain_names + ("" if plain_ax is ax else " (dashed)"))

    edges = np.linspace(0, problem.duration, problem.slices + 1)
    for control, values in zip(problem.system.controls, amplitudes.T, strict=True):
        style = {"label": text(f"{label} {control.name}".strip()), "lw": 1.2}
        if is_frequency(control):
            patch = ax.stairs(values * factor, edges, **style)
            patch.roc_unit = factor, unit
        elif plain_ax is ax:
            patch = ax.stairs(values, edges, baseline=None, **style)
        else:
            # An empty line on the first axes takes the next colour, and the place in the legend.
            (entry,) = ax.plot([], [], "--", **style)
            patch = plain_ax.stairs(values, edges, baseline=None, ls="--", color=entry.get_color())
        patch.sticky_edges.y[:] = []
    for each in (ax, plain_ax):
        each.set_ymargin(0.2)  # Room for the legend, since a pulse may fill all of its range.
        each.autoscale_view()
    ax.legend(loc="upper center", ncols=4, fontsize="small", borderaxespad=0.1, frameon=False)
    return ax


def budget(budget: Budget, *, ax: "Axes | None" = None) -> "Axes":
    """Draw a bar for each line of a budget, and one for the total.

    A negative line, which lowers the error, is drawn by its size and hatched.

    Example:
        >>> problem = roc.models.qubit(slices=25)
        >>> pulse = roc.models.bb1(np.pi, rabi=2 * np.pi * 0.01, slices=25)
        >>> roc.plot.budget(roc.budget(problem, pulse)).get_xlabel()
        'infidelity'
    """
    checks.as_instance(budget, Budget, "budget", "a Budget")
    names, values, ax = [*budget, "total"], np.array([*budget.values(), budget.total]), axes(ax)
    sizes = abs(values)
    top = sizes.max() or 1.0
    floor = max(sizes[sizes > 0].min(initial=top) / 5, 1e-6 * top)
    colours = ["C0"] * len(budget) + ["0.35"]
    bars = ax.barh(range(len(names)), (sizes - floor).clip(0), left=floor, color=colours)
    for bar, value in zip(bars, values, strict=True):
        if value < 0:
            bar.set(facecolor="white", edgecolor="C0", hatch="///")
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
    # A plain number has a unit that only the user knows.
    plain = is_plain(problem, source.couplings[0])
    density_unit = "" if plain else f" ({time})" if gain else f" (rad²/{time})"
    if isinstance(source, Correlated) and (density := source.spectrum.density(omega)).any():
        back, new = twin(ax, "spectrum")
        if new:
            floor = max(density[density > 0].min() / 3, 1e-7 * density.max())
            back.fill_between(omega * factor, floor, density.clip(floor), color="0.87", lw=0)
            back.set(yscale="log", ylim=(floor, 3 * density.max()))
            back.set_ylabel(f"two-sided S(ω), shaded{density_unit}", color="0.4")
    ax.set(xlabel=f"frequency ω/2π ({unit})", xlim=(omega.min() * factor, omega.max() * factor))
    ax.set_ylabel(f"F(ω)/ω² of {text(noise)}" + ("" if gain or plain else f" ({time}²)"))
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
        gain, plain = name in sweep.gains, name in sweep.plain
        factor, axis_label = shift_unit(name, values, sweep.time_unit, gain=gain, plain=plain)
        set_label(axis_label)
        shifts.append(values * factor)
    infidelity = sweep.infidelity.clip(SMALLEST_SHOWN)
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
