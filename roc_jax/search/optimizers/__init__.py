"""Optimisers, one to a file, as pure `init` and `update` pairs with one evaluation each."""

from .base import AbstractOptimizer
from .from_optax import as_optimizer
from .lbfgs import LBFGS

__all__ = ["AbstractOptimizer", "LBFGS", "as_optimizer"]
