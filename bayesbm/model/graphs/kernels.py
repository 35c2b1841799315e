"""A family's log kernel as a PyTensor graph, and the probability of an open cell."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.tensor import TensorVariable as Tensor

from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.generations import gradient_method
from bayesbm.model.graphs.base import Hyper
from bayesbm.model.likelihoods.tails import TAIL_TERMS, THIN_TAIL
from bayesbm.numerics import Array, Real


def log_kernel(family: type[Family], hyper: Hyper, history: History) -> Tensor:
    if family.has_graph:
        return family.from_hyper(**hyper).kernel_graph(history)
    given = [history.years, history.claims, history.amount, *(hyper[k] for k in family.hyperpriors)]
    spread = pt.broadcast_arrays(*given)
    # A parameter that all rows share stays a scalar, which a NumPy-only family may rely on.
    values = [
        value if value.ndim == 0 else wide
        for value, wide in zip(given[3:], spread[3:], strict=True)
    ]
    return _NumpyKernel(family)(*spread[:3], *values)[0]


def is_graph_right(family: type[Family], hyper: dict[str, Real]) -> bool:
    """Return whether a family's `kernel_graph`, if it has one, gives its `log_kernel`.

    The graph of a user's own family may be of another law by mistake.
    """
    if not family.has_graph:
        return True
    values = {name: float(np.ravel(value)[0]) for name, value in hyper.items()}
    size = next(iter(values.values()))
    history = History.of([1, 2, 3], [1, 2, 4], size * np.array([0.5, 1.5, 6]))
    columns = (history.years, history.claims, history.amount)
    tensors = History(*(pt.as_tensor(column.astype(float)) for column in columns))
    constants = {name: pt.as_tensor(np.float64(value)) for name, value in values.items()}
    by_graph = log_kernel(family, constants, tensors).eval(mode=Mode("py", None))
    return np.allclose(by_graph, family.from_hyper(**values).log_kernel(history), 1e-5, 1e-5)


def with_open_cells(
    closed: Tensor, family: type[Family], hyper: Hyper, history: History, is_open: Tensor
) -> Tensor:
    """Return the log probabilities `closed`, corrected for open counts such as "8 or more".

    A row marked by `is_open` gets the log probability of at least its number of claims.
    """
    rows = pt.broadcast_to(is_open, closed.shape).ravel().nonzero()[0]

    def picked(values: Tensor) -> Tensor:
        if all(values.broadcastable):
            return values.squeeze()
        return pt.broadcast_to(values, closed.shape).ravel()[rows][:, None]

    least = picked(history.claims) + pt.zeros((rows.shape[0], 1))
    claims = pt.arange(history.claims.max() + TAIL_TERMS, dtype="float64")[None, :]
    cells = History(picked(history.years), claims, pt.zeros((), "float64"))
    of_open_rows = {name: picked(values) for name, values in hyper.items()}
    logs = log_kernel(family, of_open_rows, cells) + family.outcome.constant_graph(cells)
    rest = 1 - (pt.exp(logs) * (claims < least)).sum(axis=1)
    onward = pt.logsumexp(pt.switch(claims < least, -np.inf, logs), axis=1)
    # Where subtracting from 1 loses precision, the tail falls fast enough to sum.
    thin = np.exp(THIN_TAIL)
    tail = pt.switch(rest > thin, pt.log(pt.maximum(rest, thin / 2)), onward)
    return closed.ravel()[rows].set(tail).reshape(closed.shape, ndim=closed.ndim)


class _NumpyKernel(Op):
    """Calls NumPy for a family without a graph. It outputs the kernel, and then each score."""

    __props__ = ("family",)

    def __init__(self, family: type[Family]) -> None:
        self.family = family

    def make_node(self, *columns: Tensor) -> Apply:
        inputs = [pt.as_tensor(column).astype("float64") for column in columns]
        return Apply(self, inputs, [inputs[0].type() for _ in inputs[2:]])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        years, claims, amount, *values = inputs
        flat = (value.ravel() if value.ndim else value[()] for value in values)
        hyper: dict[str, Real] = dict(zip(self.family.hyperpriors, flat, strict=True))
        history = History.of(years.ravel(), claims.ravel(), amount.ravel())
        with np.errstate(all="ignore"):
            kernel, scores = self.family.scores(hyper, history)
        for output, result in zip(outputs, [kernel, *scores], strict=True):
            output[0] = np.full(claims.size, result, float).reshape(claims.shape)

    def gradients(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        years, claims, _, *values = inputs
        gradients = [grad_not_implemented(self, at, column) for at, column in enumerate(inputs[:3])]
        if self.family.takes_factors:
            # The kernel is claims · log(mean) plus a function of mean · years, so its derivative in
            # the years follows from that in the log mean.
            gradients[0] = cotangents[0] * (outputs[1] - claims) / pt.maximum(years, 1e-300)
        for name, value, score in zip(self.family.hyperpriors, values, outputs[1:], strict=True):
            gradient = cotangents[0] * (score if name in self.family.signed else score / value)
            gradients.append(gradient if value.ndim else gradient.sum())
        return gradients


setattr(_NumpyKernel, gradient_method(), _NumpyKernel.gradients)
