"""What a system refuses once its operators stay sparse: all that needs a dense d×d matrix."""

from collections.abc import Sequence

from . import size
from .ensemble import count_members
from .noise import AbstractNoise, Joint
from .system import System
from .targets import AbstractTarget, Observable, Sensing


def check_sparse_problem(
    system: System, target: AbstractTarget, noises: Sequence[AbstractNoise]
) -> None:
    """Refuse the parts of a problem that the sparse engine or the check could not follow."""
    dimension = system.dimension
    if not size.stays_sparse(dimension):
        return
    if system.jumps:
        size.require_dense(dimension, "a system with jumps", "Give them as Lindblad noise.")
    if isinstance(target, Observable | Sensing):
        what = f"the target {type(target).__name__}"
        size.require_dense(dimension, what, "Take a Gate, a StateTransfer or a Memory.")

    carriers = [(f"control {each.name!r}", each.carrier) for each in system.controls]
    for noise in noises:
        owner = f"noise {noise.name!r}"
        carriers += [(owner, coupling.carrier) for coupling in noise.couplings]
        if isinstance(noise, Joint) and noise.correlation is None:
            what = f"the table of cross-spectra of {owner}"
            size.require_dense(dimension, what, "Give one spectrum and a correlation matrix.")
    for owner, carrier in carriers:
        if carrier is not None and carrier.frequency:
            size.require_dense(dimension, f"the carrier of {owner}", "Use a rotating frame.")

    size.check_memory(
        size.BYTES_PER_STATE_ENTRY * system.subspace.size * count_members(noises),
        "the final states of the ensembles' members",
        "Use fewer members or states.",
    )
