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

import numba
import numpy as np
from numba.core.ccallback import CFunc
from numpy.typing import ArrayLike
from scipy import sparse

from bayesbm import generations
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.base import Family
from bayesbm.fitting import native_density
from bayesbm.fitting.thinning import Thinned
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import Optimum
from bayesbm.model.panel_likelihood import PanelLikelihood
from bayesbm.model.size_likelihood import AnyLikelihood, SizeLikelihood
from bayesbm.numba_cache import caching
from bayesbm.numerics import Array
from bayesbm.progress import announce

_PACKAGE = Path(__file__).parent.parent
_SOURCES = ("tensors.py", "families/*.py", "model/*.py", "fitting/row_code.py")
_PLACES = (
    "term_starts",
    "term_numbers",
    "part_starts",
    "part_segments",
    "part_claims",
    "segment_years",
    "row_order",
)


class CompiledDensity:
    """`density` and `record` are for nutpie, which hands them `table`."""

    def __init__(
        self, likelihood: AnyLikelihood, mode: Optimum, thinned: Thinned | None = None
    ) -> None:
        structure = likelihood.structure
        is_panel = isinstance(likelihood, PanelLikelihood)
        key = _key(AgeingGamma if is_panel else structure.family)
        native_density.RECIPES[key] = cache(partial(_row_functions, structure.family))
        self.density = _density(key, isinstance(likelihood, SizeLikelihood), is_panel)
        self.record = _record()
        # The table holds their addresses, so the data must live as long as it does.
        self.size, self.data = structure.size, _data(likelihood, mode, thinned)
        self.table = np.array([(own.ctypes.data, len(own)) for own in self.data], np.int64)

    def __call__(self, point: Array) -> tuple[float, Array]:
        arrays = (np.array(point, float), np.empty(self.size), np.empty(1))
        pointers = (array.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for array in arrays)
        failed = self.density.ctypes(self.size, *pointers, self.table.ctypes.data)
        return np.nan if failed else float(arrays[2][0]), arrays[1]


def _data(likelihood: AnyLikelihood, mode: Optimum, thinned: Thinned | None) -> native_density.Data:
    """What a likelihood has no use for is left empty."""
    structure = likelihood.structure
    if isinstance(likelihood, SizeLikelihood):
        (matrix, offsets), own = likelihood.pooled.terms, _size_rows(likelihood)
    else:
        own = (
            _panel_rows(likelihood)
            if isinstance(likelihood, PanelLikelihood)
            else _history_rows(likelihood)
        )
        matrix, offsets = likelihood.terms
    terms, whitening = sparse.csr_array(matrix), mode.whitening()
    own |= {
        "draws_made": [0],
        "mode": mode.vector,
        "whitening": [whitening, whitening.T],
        "prior_terms": structure.prior_terms,
        "is_log": [not structure.is_signed(name) for name in structure.scalars],
        "offsets": offsets,
        "term_values": terms.data,
        "term_starts": terms.indptr,
        "term_numbers": terms.indices,
    }
    if thinned and thinned.bend.any():
        own["correction"] = np.vstack([thinned.bend, thinned.slope])
    return native_density.Data._make(
        np.array(own.get(name, []), np.uint32 if name in _PLACES else float).ravel()
        for name in native_density.Data._fields
    )


def _history_rows(likelihood: Likelihood) -> dict[str, ArrayLike]:
    structure, history, parts = likelihood.structure, likelihood.history, likelihood.exposures
    is_scaled = structure.family.takes_factors
    if not is_scaled:
        # The level of every row is then the one rate itself.
        parts = sparse.csr_array(np.ones((len(history), 1)))
    varying = structure.position("dispersion") if structure.varying else 0
    return {
        "settings": [np.log(structure.reference), is_scaled, varying],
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


def _panel_rows(likelihood: PanelLikelihood) -> dict[str, ArrayLike]:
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
    """A digest of all that the code depends on. Numba adds its own version and the processor."""
    digest = hashlib.sha256(f"{family.name} {generations.versions()['pytensor']}".encode())
    for path in sorted(path for pattern in _SOURCES for path in _PACKAGE.glob(pattern)):
        digest.update(path.read_bytes())
    source = Path(inspect.getfile(family.kernel_graph))
    # A family that was typed into a notebook has no file, and may differ the next time.
    digest.update(source.read_bytes() if source.is_file() else uuid.uuid4().bytes)
    return digest.hexdigest()[:20]


def _row_functions(family: type[Family]) -> dict[str, Callable[..., object]]:
    announce("Compiling %s, which later runs reuse", family.title)
    from bayesbm.fitting.row_code import row_functions  # slow to import

    return row_functions(family)


@cache
def _density(key: str, is_size_law: bool, is_panel: bool) -> CFunc:
    function = native_density.density_function(key, is_size_law, is_panel)
    return _compile(function, native_density.DENSITY)


@cache
def _record() -> CFunc:
    return _compile(native_density.record, native_density.RECORD)


def _compile(function: Callable[..., int], signature: object) -> CFunc:
    try:
        with caching(function) as is_cached:
            return numba.cfunc(signature, cache=is_cached, error_model="numpy")(function)
    except OSError:  # the cache's disk is full
        return numba.cfunc(signature, error_model="numpy")(function)
