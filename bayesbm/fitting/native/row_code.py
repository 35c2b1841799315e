"""One history's log likelihood and PyTensor's derivatives of it, as plain functions for Numba.

PyTensor's own Numba backend compiles each array operation apart, which takes minutes for some
families, and makes a pass over the rows for each. These functions run within one pass.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import (
    Apply,
    Constant,
    FunctionGraph,
    clone_replace,
    graph_replace,
    rewrite_graph,
)
from pytensor.tensor import TensorVariable as Tensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.model.graphs import kernels

_ROW = ("level", "years", "claims", "amount")
_OPERATORS = {ps.Add: " + ", ps.Sub: " - ", ps.Mul: " * ", ps.TrueDiv: " / "}
_FORMS = {
    ps.Cast: "1.0 * {0}",
    ps.Identity: "{0}",
    ps.Second: "0.0 * {0} + {1}",
    ps.Neg: "-{0}",
    ps.Pow: "{0} ** {1}",
    ps.Sqr: "{0} * {0}",
    ps.Switch: "{1} if {0} else {2}",
    ps.GammaLn: "math.lgamma({0})",
}


def row_functions(family: type[Family]) -> dict[str, Callable[..., object]]:
    """Return the family's `kernel` and `constant`, with the signatures in `log_posterior`."""
    with pytensor.config.change_flags(floatX="float64", cxx=""):
        level, years, claims, amount = (pt.dscalar(name) for name in _ROW)
        first, *others = family.hyperpriors
        hyper = {name: pt.dscalar(f"values[{at}]") for at, name in enumerate(others, start=1)}
        if family.takes_factors:
            # The level is then the row's expected claims.
            at_level, row = (
                {first: pt.constant(1.0, dtype="float64")},
                History(level, claims, amount),
            )
        else:
            at_level, row = {first: level}, History(years, claims, amount)
        kernel = kernels.log_kernel(family, at_level | hyper, row)
        constant = family.outcome.constant_graph(row)
        lines = [
            f"def kernel(key, values, scores, weight, {', '.join(_ROW)}):",
            *_indented(_branches(kernel, [level, *hyper.values()])),
            f"def constant(key, {', '.join(_ROW)}):",
            *_indented(_statements([constant], "return {0}")),
        ]
    functions: dict[str, Callable[..., object]] = {}
    exec("\n".join(["import math", "import numpy as np", *lines]), functions)
    return functions


def _indented(lines: Iterator[str]) -> Iterator[str]:
    return (f"    {line}" for line in lines)


def _branches(value: Tensor, parameters: list[Tensor]) -> Iterator[str]:
    """Yield the code of a value and its derivatives, with an `if` for each switch in the graph."""
    nodes = _nodes([value])
    switches = [n for n in nodes if isinstance(getattr(n.op, "scalar_op", None), ps.Switch)]
    if not switches:
        value = rewrite_graph(clone_replace(value), include=("canonicalize",))
        scores = pytensor.grad(value, parameters, disconnected_inputs="ignore")
        adding = [f"scores[{at}] += weight * {{{at + 1}}}" for at in range(1, len(scores))]
        yield from _statements([value, *scores], *adding, "return {0}, {1}")
        return
    (condition, *sides), (output,) = switches[-1].inputs, switches[-1].outputs
    first, second = (graph_replace(value, {output: side.astype("float64")}) for side in sides)
    yield from _statements([condition], "if {0}:")
    yield from _indented(_branches(first, parameters))
    yield from _branches(second, parameters)


def _nodes(outputs: list[Tensor]) -> list[Apply]:
    return FunctionGraph(outputs=outputs, clone=False).toposort()


def _statements(outputs: list[Tensor], *endings: str) -> Iterator[str]:
    """Yield an assignment for each operation, and then the endings with the outputs' names."""
    names: dict[Tensor, str] = {}
    known: dict[str, str] = {}

    def name(tensor: Tensor) -> str:
        if not isinstance(tensor, Constant):
            return names.get(tensor) or tensor.name
        numbers = np.asarray(tensor.data, float).ravel().tolist()
        return f"({numbers[0]!r})" if len(numbers) == 1 else f"np.array({numbers!r})"

    for node in _nodes(outputs):
        expression = _expression(node, [name(tensor) for tensor in node.inputs])
        if expression not in known and not expression.isidentifier():
            known[expression] = f"v{len(known)}"
            yield f"{known[expression]} = {expression}"
        names[node.outputs[0]] = known.get(expression, expression)
    yield from (ending.format(*map(name, outputs)) for ending in endings)


def _expression(node: Apply, arguments: list[str]) -> str:
    """Return the code of one operation. The only arrays are the nodes of a quadrature."""
    if isinstance(node.op, DimShuffle):
        return arguments[0]
    if isinstance(node.op, Sum):
        return f"np.sum({arguments[0]})"
    if not isinstance(node.op, Elemwise):
        raise NotImplementedError(f"{node.op} does not work element by element")
    operation = node.op.scalar_op
    if isinstance(operation, ps.Second) and all(node.inputs[0].broadcastable):
        return arguments[1]
    if type(operation) in _OPERATORS:
        return _OPERATORS[type(operation)].join(arguments)
    if type(operation) in _FORMS:
        return _FORMS[type(operation)].format(*arguments)
    return f"np.{operation.nfunc_spec[0]}({', '.join(arguments)})"
