"""A term's function as data: a list of elementwise operations, and their interpreter."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...problem.checks import Fixed

# Each node is compiled anew wherever the function is used, so a longer list would be of no use.
MAX_NODES = 5000
_MAX_EXPONENT = 1000

_UNARY = (
    "abs neg sign floor ceil is_finite square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic "
    "sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma "
    "bessel_i0e bessel_i1e real imag conj stop_gradient"
)
_BINARY = "add sub mul div rem pow max min atan2 complex eq ne lt le gt ge"

# The keys are the names of JAX's primitives.
PRIMITIVES: dict[str, Callable[..., Array]] = {
    **{name: getattr(lax, name) for name in f"{_UNARY} {_BINARY}".split()},
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
    "xor": lax.bitwise_xor,
    "not": lax.bitwise_not,
    "clamp": lax.clamp,
    "select_n": lax.select_n,
}
# At zero these have derivatives of their own, which their primitives would not give.
WHOLE_FUNCTIONS: dict[str, Callable[..., Array]] = {
    "relu": jax.nn.relu,
    "sinc": jnp.sinc,
    "logaddexp": jnp.logaddexp,
}
_OPERATIONS = PRIMITIVES | WHOLE_FUNCTIONS
TYPES = ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64", "complex128")


class Node(NamedTuple):
    """An operation on the values of earlier nodes, which `inputs` gives by their places."""

    operation: str
    inputs: tuple[int, ...] = ()
    parameter: Any = None


class Expression(eqx.Module):
    """A function of (u, t), whose value is that of its last node.

    Attributes:
        nodes: The operations, in the order in which they run.
        tables: Lists of numbers, which hold the constants and whatever is looked up.
    """

    nodes: tuple[Node, ...] = eqx.field(static=True)
    _tables: tuple[Fixed, ...] = eqx.field(static=True)

    def __init__(self, nodes: Sequence[Sequence[Any]], tables: Sequence[np.ndarray]) -> None:
        if not 1 <= len(nodes) <= MAX_NODES:
            raise ValueError(f"a function must have 1 to {MAX_NODES} nodes, got {len(nodes)}")
        for table in tables:
            if table.ndim != 1 or not table.size or table.dtype.name not in TYPES:
                raise ValueError("a function's table must be a list of numbers")
        self._tables = tuple(Fixed(table) for table in tables)
        self.nodes = tuple(Node(name, tuple(inputs), given) for name, inputs, given in nodes)
        for place, node in enumerate(self.nodes):
            if not (_all_below(node.inputs, place) and self._knows(node)):
                raise ValueError(f"node {place} of a function is not valid: {str(node)[:100]}")

    @property
    def tables(self) -> tuple[np.ndarray, ...]:
        return tuple(table.array for table in self._tables)

    def _knows(self, node: Node) -> bool:
        """Check a node's parameter. JAX checks its inputs, as soon as a problem takes the term."""
        parameter = node.parameter
        match node.operation:
            case "control":
                return isinstance(parameter, str)
            case "constant":
                return _all_below([parameter], len(self._tables)) and (
                    self._tables[parameter].array.size == 1
                )
            case "look_up":
                return _all_below([parameter], len(self._tables))
            case "convert":
                return parameter in TYPES
            case "integer_pow":
                return isinstance(parameter, int) and abs(parameter) <= _MAX_EXPONENT
            case "round":
                return parameter in tuple(lax.RoundingMethod)
        return parameter is None and node.operation in ("time", *_OPERATIONS)

    @jax.jit  # Planning calls this with many shapes, and would compile each operation for each.
    def __call__(
        self, u: Mapping[str, Float[Array, " *points"]], t: Float[Array, " *points"]
    ) -> Array:
        values: list[Array] = []
        for node in self.nodes:
            inputs = jnp.broadcast_arrays(*(values[place] for place in node.inputs))
            values.append(self._operation(node, u, t)(*inputs))
        return jnp.broadcast_to(values[-1], jnp.shape(t))

    def _operation(self, node: Node, u: Mapping[str, Array], t: Array) -> Callable[..., Array]:
        parameter = node.parameter
        match node.operation:
            case "control":
                return lambda: jnp.asarray(u[parameter], float)
            case "time":
                return lambda: jnp.asarray(t, float)
            case "constant":
                return lambda: jnp.asarray(self._tables[parameter].array[0])
            case "look_up":
                table = jnp.asarray(self._tables[parameter].array)
                return lambda index: jnp.take(table, index, mode="clip")
            case "convert":
                return lambda value: value.astype(jax.dtypes.canonicalize_dtype(parameter))
            case "integer_pow":
                return functools.partial(lax.integer_pow, y=parameter)
            case "round":
                return functools.partial(lax.round, rounding_method=lax.RoundingMethod(parameter))
        return _OPERATIONS[node.operation]

    def __repr__(self) -> str:
        return f"Expression({len(self.nodes)} nodes)"


def _all_below(places: Sequence[Any], count: int) -> bool:
    return all(type(place) is int and 0 <= place < count for place in places)
