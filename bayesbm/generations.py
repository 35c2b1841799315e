"""All that differs between ArviZ 0 with PyMC 5 and ArviZ 1 with PyMC 6."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr

from bayesbm.numerics import Array, Tensor

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Trace(Protocol):
    """Draws in groups: an `arviz.InferenceData` under ArviZ 0, and then an `xarray.DataTree`."""

    def __getitem__(self, group: str, /) -> xr.Dataset | xr.DataTree | xr.DataArray: ...


@cache
def _second_generation() -> bool:
    return not metadata.version("arviz").startswith("0.")


def scan(step: Callable[..., object], sequences: list[Tensor], first: list[Tensor]) -> list[Tensor]:
    """Return the outputs of `pytensor.scan`, without the updates that an older PyTensor adds."""
    import pytensor

    if "return_updates" in inspect.signature(pytensor.scan).parameters:
        return pytensor.scan(step, sequences, first, return_updates=False)
    return pytensor.scan(step, sequences, first)[0]


# PyTensor 3 renamed the method that gives an Op's gradient; the arguments are the same.
def gradient_method() -> str:
    return "pullback" if _second_generation() else "L_op"


def quiet_arviz() -> ModuleType:
    """Import ArviZ without the notices that it prints."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz
    return arviz


@contextmanager
def arviz_defaults() -> Iterator[ModuleType]:
    """Yield ArviZ without its warnings, and with fixed values for the rcParams that matter."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        arviz = quiet_arviz()
        fixed = {"data.sample_dims": ("chain", "draw")} if _second_generation() else {}
        with arviz.rc_context({**fixed, "data.index_origin": 0}), _without_numba(arviz):
            yield arviz


@contextmanager
def _without_numba(arviz: ModuleType) -> Iterator[None]:
    """Turn off ArviZ 0's use of Numba in this block, as compiling takes longer than it saves."""
    if _second_generation():
        yield
        return
    compiles, arviz.Numba.numba_flag = arviz.Numba.numba_flag, False
    try:
        yield
    finally:
        arviz.Numba.numba_flag = compiles


def inference_data(groups: dict[str, xr.Dataset]) -> Trace:
    if _second_generation():
        return xr.DataTree.from_dict(groups)
    with arviz_defaults() as arviz:
        return arviz.InferenceData(**groups)


def as_dataset(values: Array) -> xr.Dataset:
    """Return values shaped (chain, draw, quantity) as the variable "x"."""
    dims = ("chain", "draw", "quantity")
    coords = {dim: np.arange(size) for dim, size in zip(dims, values.shape, strict=True)}
    return xr.Dataset({"x": (dims, values)}, coords)


def pareto_smooth(log_weights: Array) -> tuple[Array, Array]:
    """Return Pareto-smoothed, normalised log weights shaped (row, draw), and each row's k-hat."""
    with arviz_defaults() as arviz:
        if not _second_generation():
            return arviz.psislw(log_weights.copy(), reff=1.0)
        from arviz_stats.base import array_stats

        # This one takes log likelihoods, and negates them itself.
        return array_stats.psislw(-log_weights, r_eff=1.0)


def power_scale(values: Array, log_prior: Array, log_likelihood: Array) -> tuple[Array, Array]:
    """Return each quantity's power-scaling sensitivity to the prior, and to the likelihood.

    `values` are shaped (chain, draw, quantity), and both results (quantity,).
    """
    groups = {
        "posterior": as_dataset(values),
        "log_prior": as_dataset(log_prior[..., None]).rename(quantity="term"),
        "log_likelihood": as_dataset(log_likelihood[..., None]).rename(quantity="term"),
    }
    data = inference_data(groups)
    with arviz_defaults() as arviz:
        prior, likelihood = (
            arviz.psense(data, group=part, alphas=(1 / 1.01, 1.01))
            if _second_generation()
            else arviz.psens(data, component=part, delta=0.01)
            for part in ("prior", "likelihood")
        )
    return prior["x"].to_numpy(), likelihood["x"].to_numpy()


def plot_draws(values: Array, densities: list["Axes"], ranks: list["Axes"]) -> None:
    """Draw ArviZ's density and rank plots of values shaped (chain, draw, quantity)."""
    data = as_dataset(values)["x"].to_dataset("quantity")
    data = data.rename({name: f"x{name}" for name in data})
    with arviz_defaults() as arviz:
        if _second_generation():
            tree, bare = inference_data({"posterior": data}), {"point_estimate_text": False}
            panels = _collection(arviz, data, densities, {})
            arviz.plot_dist(tree, plot_collection=panels, ci_prob=0.95, ci_kind="eti", visuals=bare)
            if ranks:
                by_chain = {"color": ["chain"], "overlay": ["chain"]}
                arviz.plot_rank(tree, plot_collection=_collection(arviz, data, ranks, by_chain))
            return
        plain = {"backend": "matplotlib", "show": False}
        summary = {"hdi_prob": 0.95, "point_estimate": None, "round_to": 3}
        arviz.plot_posterior(data, ax=np.array(densities), **summary, **plain)
        if ranks:
            arviz.plot_rank(data, ax=np.array(ranks), kind="vlines", **plain)


def _collection(
    arviz: ModuleType, data: xr.Dataset, panels: list["Axes"], aesthetics: dict[str, list[str]]
) -> object:
    parts = xr.DataTree(xr.Dataset({"figure": np.array(panels[0].figure, object)}))
    parts["plot"] = xr.Dataset({n: np.array(p, object) for n, p in zip(data, panels, strict=True)})
    return arviz.PlotCollection(data, parts, aes=aesthetics, backend="matplotlib")


@cache
def versions() -> dict[str, str]:
    names = ("pymc", "arviz", "nutpie", "pytensor", "numpy", "scipy", "pandas", "xarray", "duckdb")
    return {name: metadata.version(name) for name in names}
