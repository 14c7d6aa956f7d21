"""How a random number, or a parameter of an ensemble, enters the Hamiltonian."""

from typing import Any

import equinox as eqx

from . import checks
from .checks import Fixed
from .matrices import Matrix
from .system import Carrier, as_carrier
from .term import Term, hermitian_term


class ControlGain(eqx.Module):
    """Stands for a noise's operator: the noise turns each named amplitude u into (1 + ε) u.

    That holds wherever u enters, in a `Term` too. The noise's rms is then a fraction. With no
    names, all controls are scaled together.

    Example:
        >>> roc.Static("amplitude", roc.ControlGain("x", "y"), rms=0.02).operator.controls
        ('x', 'y')
    """

    controls: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *controls: str) -> None:
        self.controls = _as_names(controls, "ControlGain")


class ControlShift(eqx.Module):
    """Stands for a noise's operator: the noise turns each named amplitude u into u + ε.

    That holds wherever u enters, in a `Term` too, and after the line. The noise's rms has the unit
    of the amplitude. With no names, all controls are shifted together.

    Example:
        >>> roc.Static("charge", roc.ControlShift("eps"), rms=0.03).operator.controls
        ('eps',)
    """

    controls: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *controls: str) -> None:
        self.controls = _as_names(controls, "ControlShift")


def _as_names(controls: tuple[str, ...], kind: str) -> tuple[str, ...]:
    names = tuple(checks.as_name(name, f"each name in {kind}") for name in controls)
    checks.check_unique(names, kind)
    return names


OnControls = ControlGain | ControlShift


class Coupling(eqx.Module):
    """A matrix and its carrier, a `Term`, or a change of the controls."""

    _operator: Fixed | Term | ControlGain | ControlShift = eqx.field(static=True)
    carrier: Carrier | None

    @property
    def operator(self) -> Matrix | Term | ControlGain | ControlShift:
        return self._operator.array if isinstance(self._operator, Fixed) else self._operator

    @property
    def matrix(self) -> Matrix | None:
        """The matrix, also of a `Term`. A change of the controls has none."""
        operator = self.operator
        if isinstance(operator, OnControls):
            return None
        return operator.operator if isinstance(operator, Term) else operator


def as_coupling(operator: Any, carrier: Any, owner: str) -> Coupling:
    """Check a Hermitian operator and its carrier, or what stands for one."""
    carrier = as_carrier(carrier, owner)
    if not isinstance(operator, Term | OnControls):
        matrix = checks.as_hermitian_operator(operator, f"the operator of {owner}")
        return Coupling(Fixed(matrix), carrier)
    if isinstance(operator, Term):
        if carrier is not None:
            raise ValueError(f"{owner} is a Term: put its carrier into the term's function")
        return Coupling(hermitian_term(operator, owner), None)
    if carrier is not None:
        kind = type(operator).__name__
        raise ValueError(f"{owner} is a {kind}, which follows its controls: drop its carrier")
    return Coupling(operator, None)
