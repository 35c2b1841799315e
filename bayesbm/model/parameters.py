"""From fitted vectors to the named parameters that a fit reports."""

import numpy as np

from bayesbm.model.response import Response
from bayesbm.numerics import Array


def variables(response: Response, vectors: Array) -> dict[str, Array]:
    """Return the reported parameters by name, for `vectors` shaped (…, coordinate).

    The family's parameters at the base levels (such as `shape`) come first, and then every fitted
    scalar and block. A scalar is shaped (…), and a block (…, coefficient).
    """
    risk = response.risk
    family = risk.family_at(vectors, np.exp(vectors[..., :1]) * risk.unit, risk.reference)
    named = {name: np.asarray(value)[..., 0] for name, value in family.parameters().items()}
    by_term = (term.reported(vectors[..., place]) for term, place in response.term_places())
    reported = np.concatenate([vectors[..., : len(risk.scalars)], *by_term], axis=-1)
    for name, prior in response.priors.items():
        value = reported[..., response.places[name]]
        named[name] = value if prior.is_signed else np.exp(value)
    return named


def table_rows(response: Response, vectors: Array) -> dict[str, Array]:
    """Return the values of each row of the parameter table, shaped (…)."""
    named = variables(response, vectors)
    rows = {name: named[name] for name in _scalar_rows(response)}
    for block, labels in response.blocks.items():
        for position, label in enumerate(labels):
            name = block.row_format.format(label)
            rows[f"{name} (factor)" if name in rows else name] = named[block.name][..., position]
    return rows


def table_values(response: Response, vectors: Array) -> Array:
    """Return `table_rows` as one array, shaped (…, row)."""
    return np.stack(list(table_rows(response, vectors).values()), axis=-1)


def is_positive(response: Response) -> Array:
    """Return whether each row of the parameter table is a parameter that cannot be negative."""
    signed = {*response.family.signed, *response.risk.signed}
    scalars = [name not in signed for name in _scalar_rows(response)]
    return np.r_[scalars, np.zeros(response.width, bool)]


def _scalar_rows(response: Response) -> list[str]:
    family = response.risk.family_at(np.zeros(response.size), 1.0)
    return [*family.parameters(), *response.risk.further_rows]
