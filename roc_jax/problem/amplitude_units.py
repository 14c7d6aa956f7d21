"""What the number in a pulse stands for, for whatever labels or converts it."""

from .system import Control


def is_frequency(control: Control) -> bool:
    """Whether a control's amplitude is an angular frequency.

    One that multiplies an operator is. One that acts only through a `Term` may be a phase, a flux
    or a voltage, so it is a plain number that nothing divides by 2π.
    """
    return control.operator is not None
