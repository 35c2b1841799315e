"""Whether the data can estimate the coefficients of the rating factors."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from bayesbm import limits
from bayesbm.errors import InputError, counted
from bayesbm.model.terms.formula_matrix import normalised_gram
from bayesbm.model.terms.rating import Rating
from bayesbm.numerics import Array

# A level with fewer claims keeps its prior even under maximum likelihood, where it could diverge.
_THIN_CLAIMS = 5


def enforce_size(coefficients: int, entries: int) -> None:
    """Refuse a design that is too large. `entries` counts its values that may be nonzero."""
    limits.enforce("Coefficients", coefficients, limits.COEFFICIENTS, "Group some levels.")
    limits.enforce("Entries of the design matrix", entries, limits.DESIGN_ENTRIES, "Band factors.")


def undetermined(
    rating: Rating, matrix: sparse.sparray, given: sparse.sparray | None = None
) -> Array:
    """Return whether each column of the matrix is collinear with others.

    The others include an intercept, or in its place the `given` columns. Random effects are
    identified by their prior, and take no part.
    """
    is_fixed = np.array([not term.is_random for term in rating.terms for _ in term.labels], bool)
    is_collinear = np.zeros(len(is_fixed), bool)
    if not is_fixed.any():
        return is_collinear
    scaled = matrix @ sparse.diags_array(1 / rating.spreads, format="csc")[:, is_fixed]
    given = sparse.csc_array(np.ones((matrix.shape[0], 1))) if given is None else given
    values, vectors = linalg.eigh(normalised_gram(sparse.hstack([given, scaled])))
    null_space = vectors[given.shape[1] :, values < 1e-11]
    is_collinear[is_fixed] = np.abs(null_space).max(axis=1, initial=0) > 1e-4
    return is_collinear


def names_of(rating: Rating, is_chosen: Array) -> list[str]:
    """Return the distinct labels of the chosen coefficients, without their "[level]" endings."""
    labels = itertools.compress(rating.labels, is_chosen)
    return list(dict.fromkeys(label.split("[")[0] for label in labels))


def with_thin_marked(rating: Rating, matrix: sparse.csr_array, observations: Array) -> Rating:
    """Mark the coefficients that too few observations bear on.

    `matrix` is the rating's design matrix, and `observations` has a count for each of its rows.
    """
    entries = sparse.coo_array(matrix)
    is_number = np.bincount(entries.col, ~np.isin(entries.data, (0, 1)), matrix.shape[1]) > 0
    within = observations @ matrix
    is_rare = ~is_number & (np.minimum(within, observations.sum() - within) < _THIN_CLAIMS)
    # An effect that only segments without claims can tell would run off to infinity.
    is_thin = is_rare | undetermined(rating, matrix[np.flatnonzero(observations > 0)])
    by_term = np.split(is_thin, np.cumsum([term.width for term in rating.terms]))
    return Rating(
        tuple(term.with_thin(thin) for term, thin in zip(rating.terms, by_term[:-1], strict=True))
    )


def refuse_collinear(rating: Rating, matrix: sparse.csr_array, segments: pd.DataFrame) -> None:
    is_collinear = undetermined(rating, matrix)
    if not is_collinear.any():
        return
    _refuse_empty_cells(rating, is_collinear, segments)
    _refuse_repeated_in_crossing(rating)
    raise InputError(
        f"These factors are collinear or constant: {', '.join(names_of(rating, is_collinear))}. "
        "The data cannot tell their effects apart, so leave one out or merge their levels."
    )


def _refuse_repeated_in_crossing(rating: Rating) -> None:
    with_levels = [factor for factor in rating.factors.values() if factor.levels]
    for crossed in with_levels:
        if held := [f.name for f in with_levels if set(f.columns) < set(crossed.columns)]:
            rest = ",".join(name for name in rating.factors if name not in held)
            raise InputError(
                f'The crossed factor "{crossed.name}" has a level for every combination, so it '
                f"already holds {' and '.join(held)}. Give --factors {rest}."
            )


def _refuse_empty_cells(rating: Rating, is_collinear: Array, segments: pd.DataFrame) -> None:
    """Raise if a formula's interaction has a combination of levels that no row has."""
    all_labels = "".join(rating.labels)
    for source in dict.fromkeys(itertools.compress(rating.sources, is_collinear)):
        # A number within C() is a factor with levels too.
        names = [n for n in source if rating.factors[n].levels or f"C({n})" in all_labels]
        if len(names) < 2:
            continue
        seen = pd.MultiIndex.from_frame(segments[names]).unique()
        if (empty := pd.MultiIndex.from_product(seen.levels).difference(seen)).size:
            cell = " and ".join(f"{n}={v}" for n, v in zip(names, empty[0], strict=True))
            others = f", nor {counted(len(empty) - 1, 'other cell')}" if empty[1:].size else ""
            raise InputError(
                f"No row has {cell}{others}, so the formula's interaction of "
                f"{' and '.join(names)} cannot be estimated. Merge levels, or cross them as "
                f'the factor "{":".join(names)}", which has only the cells that occur.'
            )
