"""From a user's function to an `Expression`, by way of its jaxpr at a single point.

A node is one number. An array inside the function, such as the terms of a Fourier series, becomes
an array of nodes, so that reshaping and slicing leave no trace, and sums and loops are written out.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Int

from ...problem.term import Function
from .expression import MAX_NODES, PRIMITIVES, WHOLE_FUNCTIONS, Expression, Node

_REARRANGEMENTS = [
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "slice",
    "concatenate",
    "stack",
    "unstack",
    "split",
    "transpose",
    "rev",
    "copy",
]
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "and",
    "reduce_or": "or",
}
# A search in a sorted table compares in an order that differs from the usual one only for NaN.
_SYNONYMS = {"lt_to": "lt", "le_to": "le", "eq_to": "eq", "add_any": "add"}


class Unsupported(Exception):
    """The function does something that an `Expression` cannot."""


class _Varying(NamedTuple):
    """An array that depends on the controls or on time, as the places of its entries' nodes."""

    places: Int[np.ndarray, "..."]


# What depends on neither is computed at once, and is a plain array.
_Value = _Varying | np.ndarray


def expression_of(function: Function, names: Sequence[str]) -> Expression:
    """Return the operations that a function applies to the controls of these names, and to time."""

    def at_one_point(time: Any, *amplitudes: Any) -> Any:
        return jnp.asarray(function(dict(zip(names, amplitudes, strict=True)), time), float)

    program = jax.make_jaxpr(at_one_point)(*np.zeros(1 + len(names)))
    graph = _Graph()
    arguments = [Node("time"), *(Node("control", parameter=name) for name in names)]
    (value,) = graph.run(program, [_Varying(np.array(graph.add(node))) for node in arguments])
    # The value of an expression is that of its last node.
    last = Node("convert", (graph.places_of(value).item(),), "float64")
    return Expression([*graph.nodes, last], graph.tables)


class _Graph:
    """Collects nodes and tables, each only once."""

    def __init__(self) -> None:
        self.nodes: dict[Node, int] = {}
        self.tables: list[np.ndarray] = []
        self._table_numbers: dict[tuple[str, bytes], int] = {}

    def add(self, node: Node) -> int:
        if len(self.nodes) >= MAX_NODES - 1:
            raise Unsupported(f"it takes more than {MAX_NODES} operations")
        return self.nodes.setdefault(node, len(self.nodes))

    def table(self, values: np.ndarray) -> int:
        key = values.dtype.name, values.tobytes()
        if key not in self._table_numbers:
            self._table_numbers[key] = len(self.tables)
            self.tables.append(values.ravel())
        return self._table_numbers[key]

    def places_of(self, value: _Value) -> Int[np.ndarray, "..."]:
        if isinstance(value, _Varying):
            return value.places
        places = [self.add(Node("constant", parameter=self.table(each))) for each in value.flat]
        return np.array(places, int).reshape(value.shape)

    def apply(self, operation: str, inputs: Sequence[_Value], parameter: Any = None) -> _Varying:
        """Add a node for each entry of the inputs."""
        entries = np.broadcast(*map(self.places_of, inputs))
        places = [self.add(Node(operation, tuple(map(int, each)), parameter)) for each in entries]
        return _Varying(np.array(places, int).reshape(entries.shape))

    def run(self, program: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = program.jaxpr
        given = [*map(np.asarray, program.consts), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variable: Any) -> _Value:
            if isinstance(variable, Literal):
                return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return values[variable]

        for equation in jaxpr.eqns:
            outputs = self._translate(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _translate(self, equation: JaxprEqn, inputs: list[_Value]) -> Sequence[_Value]:
        name, parameters = equation.primitive.name, equation.params
        name = _SYNONYMS.get(name, name)
        if name in ("jit", "closed_call", "custom_jvp_call"):
            program = parameters.get("jaxpr") or parameters["call_jaxpr"]
            called = parameters.get("name") or program.jaxpr.debug_info.func_name
            if called in WHOLE_FUNCTIONS:
                return [self.apply(called, inputs)]
            return self.run(program, inputs)
        if not any(isinstance(each, _Varying) for each in inputs):
            return _computed(equation, inputs)
        if name in _REARRANGEMENTS:
            moved = _computed(equation, [self.places_of(each) for each in inputs])
            return [_Varying(places) for places in moved]
        if name == "scan":
            return self._unrolled(equation, inputs)
        return [self._arithmetic(name, parameters, inputs)]

    def _arithmetic(self, name: str, parameters: dict[str, Any], inputs: list[_Value]) -> _Value:
        if name in PRIMITIVES:
            return self.apply(name, inputs)
        if name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name], inputs[0], parameters["axes"])
        match name:
            case "convert_element_type":
                return self.apply("convert", inputs, np.dtype(parameters["new_dtype"]).name)
            case "integer_pow":
                return self.apply(name, inputs, int(parameters["y"]))
            case "round":
                return self.apply(name, inputs, int(parameters["rounding_method"]))
            case "dynamic_slice" if parameters["slice_sizes"] == (1,):
                table, index = inputs
                if not isinstance(table, _Varying):
                    entry = self.apply("look_up", [index], self.table(table))
                    return _Varying(entry.places.reshape(1))
            case "dot_general" if all(_shape(each) == _shape(inputs[0])[:1] for each in inputs):
                if parameters["dimension_numbers"] == (((0,), (0,)), ((), ())):
                    return self._reduced("add", self.apply("mul", inputs), (0,))
        raise Unsupported(f"it uses the operation {name!r}")

    def _reduced(self, operation: str, value: _Value, axes: Sequence[int]) -> _Value:
        places = np.moveaxis(self.places_of(value), axes, range(len(axes)))
        parts = [
            _Varying(np.asarray(each)) for each in places.reshape(-1, *places.shape[len(axes) :])
        ]
        return functools.reduce(lambda total, part: self.apply(operation, [total, part]), parts)

    def _unrolled(self, equation: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        """Write out a loop of fixed length, as those of `jnp.polyval` and `jnp.interp` are."""
        loop = equation.params
        first_carried, carried = loop["num_consts"], loop["num_carry"]
        if len(equation.outvars) > carried or loop["length"] > MAX_NODES:
            raise Unsupported("it has a loop that is long, or that collects its steps")
        constants = inputs[:first_carried]
        carry = inputs[first_carried : first_carried + carried]
        scanned = inputs[first_carried + carried :]
        for turn in range(loop["length"])[:: -1 if loop["reverse"] else 1]:
            rows = [_row(each, turn) for each in scanned]
            carry = self.run(loop["jaxpr"], [*constants, *carry, *rows])
        return carry


def _shape(value: _Value) -> tuple[int, ...]:
    return value.places.shape if isinstance(value, _Varying) else value.shape


def _row(value: _Value, index: int) -> _Value:
    return _Varying(value.places[index, ...]) if isinstance(value, _Varying) else value[index, ...]


def _computed(equation: JaxprEqn, inputs: Sequence[Any]) -> list[np.ndarray]:
    outputs = equation.primitive.bind(*map(jnp.asarray, inputs), **equation.params)
    outputs = outputs if equation.primitive.multiple_results else [outputs]
    return [np.asarray(each) for each in outputs]
