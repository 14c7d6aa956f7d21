"""The changes to a problem that its truncation's finer problem cannot follow.

A matrix on d levels does not say what it would be on more. Were such a change let through,
`verify` would simulate the old device and report on the new one.
"""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .content import content_of
from .noise import AbstractNoise, Forbidden
from .system import System
from .targets import AbstractTarget
from .term import Term, digest_of

if TYPE_CHECKING:
    from .problem import Problem


def unknown_to_finer(old: "Problem", new: "Problem", finer: "Problem") -> list[str]:
    """Name the changes that have no counterpart on the finer problem's levels."""

    def same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
        if first is None or second is None or first.shape != second.shape:
            return first is second
        return bool(abs(first - second).max() <= 1e-12 * abs(first).max())

    def described(operator: Any) -> Hashable:
        """A function counts by what it computes, since a device is often built anew."""
        if isinstance(operator, Term):
            return content_of(operator.operator), digest_of(operator.function, new.system.names)
        return content_of(operator)

    def operators(noise: AbstractNoise | None) -> list[Hashable]:
        if isinstance(noise, Forbidden):
            return [described(noise.levels)]
        couplings = [each for each in noise.couplings if each.matrix is not None] if noise else []
        return [(described(each.operator), each.carrier) for each in couplings]

    def mixture(system: System) -> list[np.ndarray]:
        return [probability * states for probability, states in system.mixture]

    unknown = []
    before, after = old.system, new.system
    if not same(before.drift, after.drift):
        unknown.append("system, with its drift")
    for was, now in zip(before.controls, after.controls, strict=True):
        if not same(was.operator, now.operator) or was.carrier != now.carrier:
            unknown.append(f"system, with its control {now.name!r}")
    for part in ("terms", "jumps"):
        was_given, now_given = getattr(before, part), getattr(after, part)
        if list(map(described, was_given)) != list(map(described, now_given)):
            unknown.append(f"system, with its {part}")
    if not same(before.subspace, after.subspace):
        unknown.append("system, with its subspace")
    old_members, new_members = mixture(before), mixture(after)
    if len(old_members) != len(new_members) or not all(map(same, old_members, new_members)):
        unknown.append("system, with its mixture")
    if not fits(new.target, finer.system) and content_of(new.target) != content_of(old.target):
        unknown.append("target, which is given on all levels")
    known = {noise.name: noise for noise in old.noise}
    for noise in new.noise:
        if operators(noise) and operators(noise) != operators(known.get(noise.name)):
            unknown.append(f"noise {noise.name!r}")
    return unknown


def fits(target: AbstractTarget, system: System) -> bool:
    """Tell whether a target can be posed on a system."""
    try:
        return len(target.inputs(system.subspace)) == system.dimension
    except ValueError:
        return False
