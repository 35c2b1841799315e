"""The log posterior as machine code, which runs on every core and is kept between runs.

It is compiled once for each family, from the graph that its PyMC distribution uses. A later run
finds it in Numba's cache, and then needs neither PyMC nor PyTensor.
"""

import ctypes
import hashlib
import inspect
import uuid
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import cast

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike
from scipy import sparse

from bayesbm import generations
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.base import Family
from bayesbm.fitting.native import log_posterior
from bayesbm.fitting.native.subsampling import Subsample
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import SLOPE, HistoryLikelihood
from bayesbm.model.likelihoods.gamma_panel import GammaPanelLikelihood
from bayesbm.model.likelihoods.sizes import SizeLikelihood
from bayesbm.model.optimise import Optimum
from bayesbm.numba_cache import caching
from bayesbm.numerics import Array
from bayesbm.progress import announce

_PACKAGE = Path(__file__).parents[2]
_SOURCES = (
    "tensors.py",
    "families/*.py",
    "model/priors.py",
    "model/likelihoods/*.py",
    "model/graphs/kernels.py",
    "fitting/native/*.py",
)
_PLACES = (
    "term_starts",
    "term_numbers",
    "part_starts",
    "part_segments",
    "part_claims",
    "segment_years",
    "row_order",
)


def has_compiled_form(likelihood: Likelihood) -> bool:
    """Return whether the likelihood can be compiled: False if its family has only NumPy code.

    Raise NotImplementedError for a kind of likelihood that the native sampler does not know.
    """
    if not isinstance(likelihood, HistoryLikelihood | SizeLikelihood):
        raise NotImplementedError(f"it does not serve {likelihood.response.name}")
    return isinstance(likelihood, GammaPanelLikelihood) or likelihood.family.has_graph


class CompiledDensity:
    """The compiled log posterior. nutpie calls `density` and `record`, and passes them `table`."""

    def __init__(self, sample: Subsample, mode: Optimum) -> None:
        likelihood, response = sample.likelihood, sample.likelihood.response
        is_panel = isinstance(likelihood, GammaPanelLikelihood)
        key = _key(AgeingGamma if is_panel else response.family)
        log_posterior.RECIPES[key] = cache(partial(_row_functions, response.family))
        self.density = _density(key, isinstance(likelihood, SizeLikelihood), is_panel)
        self.record = _record()
        # The table holds their addresses, so the data must live as long as it does.
        self.size, self.data = response.size, _data(sample, mode)
        self.table = np.array([(array.ctypes.data, len(array)) for array in self.data], np.int64)

    def __call__(self, point: Array) -> tuple[float, Array]:
        arrays = (np.array(point, float), np.empty(self.size), np.empty(1))
        pointers = (array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays)
        failed = self.density.ctypes(self.size, *pointers, self.table.ctypes.data)
        return np.nan if failed else float(arrays[2][0]), arrays[1]


def _data(sample: Subsample, mode: Optimum) -> log_posterior.Data:
    """Return the arrays that the machine code reads. Those that it has no use for are empty."""
    likelihood, response = sample.likelihood, sample.likelihood.response
    if isinstance(likelihood, SizeLikelihood):
        design, arrays = likelihood.pooled.design, _size_rows(likelihood)
    elif isinstance(likelihood, GammaPanelLikelihood):
        design, arrays = likelihood.design, _panel_rows(likelihood)
    else:
        design, arrays = likelihood.design, _history_rows(cast(HistoryLikelihood, likelihood))
    terms, whitening = design.matrix.sorted_indices(), mode.whitening
    arrays |= {
        "draws_made": [0],
        "mode": mode.vector,
        "whitening": [whitening, whitening.T],
        "prior_constants": response.prior_constants,
        "is_log": [name not in response.risk.signed for name in response.scalars],
        "offsets": design.offset,
        "term_values": terms.data,
        "term_starts": terms.indptr,
        "term_numbers": terms.indices,
    }
    if sample.curvature.any():
        arrays["correction"] = np.vstack([sample.curvature, sample.gradient])
    return log_posterior.Data._make(
        np.array(arrays.get(name, []), np.uint32 if name in _PLACES else float).ravel()
        for name in log_posterior.Data._fields
    )


def _history_rows(likelihood: HistoryLikelihood) -> dict[str, ArrayLike]:
    response, history, parts = likelihood.response, likelihood.history, likelihood.exposures
    is_scaled = response.family.takes_factors
    if not is_scaled:
        # The level of every row is then the one rate itself.
        parts = sparse.csr_array(np.ones((len(history), 1)))
    varying = response.risk.position("dispersion") if SLOPE in response.scalars else 0
    return {
        "settings": [np.log(response.risk.reference), is_scaled, varying],
        "segment_claims": likelihood.segment_claims if is_scaled else [0],
        "years": history.years,
        "claims": history.claims,
        "amounts": history.amount,
        "is_open": likelihood.is_open,
        "policies": likelihood.weights,
        "part_exposures": parts.data,
        "part_starts": parts.indptr,
        "part_segments": parts.indices,
    }


def _panel_rows(likelihood: GammaPanelLikelihood) -> dict[str, ArrayLike]:
    data = likelihood.data
    return {
        "settings": np.r_[likelihood.usual_settings, likelihood.places],
        "segment_claims": likelihood.segment_claims,
        "policies": data.weights,
        "part_exposures": data.exposures,
        "part_starts": data.starts,
        "part_segments": data.cells,
        "part_claims": data.claims,
        "segment_years": data.years,
        "row_order": data.rows,
    }


def _size_rows(likelihood: SizeLikelihood) -> dict[str, ArrayLike]:
    rows = likelihood.pooled
    return {
        "claims": rows.claims,
        "amounts": rows.amount,
        "policies": rows.weights,
        "earlier_claims": rows.earlier_claims,
        "part_segments": rows.segment,
    }


def _key(family: type[Family]) -> str:
    """Return a digest of all that the code depends on. Numba adds its version and the CPU."""
    digest = hashlib.sha256(f"{family.name} {generations.versions()['pytensor']}".encode())
    for path in sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    source = Path(inspect.getfile(family.kernel_graph))
    # A family that was typed into a notebook has no file, and may differ the next time.
    digest.update(source.read_bytes() if source.is_file() else uuid.uuid4().bytes)
    return digest.hexdigest()[:20]


def _row_functions(family: type[Family]) -> dict[str, Callable[..., object]]:
    announce("Compiling %s, which later runs reuse", family.title)
    from bayesbm.fitting.native.row_code import row_functions  # slow to import

    return row_functions(family)


@cache
def _density(key: str, is_size_law: bool, is_panel: bool) -> CFunc:
    function = log_posterior.density_function(key, is_size_law, is_panel)
    return _compile(function, log_posterior.DENSITY)


@cache
def _record() -> CFunc:
    return _compile(log_posterior.record, log_posterior.RECORD)


def _compile(function: Callable[..., int], signature: object) -> CFunc:
    try:
        with caching(function) as is_cached:
            return numba.cfunc(signature, cache=is_cached, error_model="numpy")(function)
    except OSError:  # the cache's disk is full
        return numba.cfunc(signature, error_model="numpy")(function)
