"""Claims drawn from a hierarchy, with each policy's own parameters."""

from collections.abc import Mapping

import numpy as np

from bayesbm import limits
from bayesbm.families.base import Family
from bayesbm.families.size_law import SizeLaw, given_earlier
from bayesbm.numerics import Array, Real

# A vague prior holds risks that overflow. Those past these bounds are drawn at the bound.
_MOST_CLAIMS_A_YEAR, _LEAST_AMOUNT = 1e9, 1e-300


def most_risk(family: type[Family]) -> float:
    return _MOST_CLAIMS_A_YEAR if family.outcome.counts else float(limits.AMOUNT)


def draw_claims(
    family: type[Family], hyper: Mapping[str, Real], sizes: Array, rng: np.random.Generator
) -> Array:
    """Draw counts over `sizes` years, or the totals of `sizes` claims, shaped (policy, spell).

    A policy's spells share one risk. Each of `hyper` is one number, or one for each policy.
    """
    if family.takes_factors:
        level = next(iter(family.hyperpriors))
        sizes, hyper = sizes * np.reshape(hyper[level], (-1, 1)), {**hyper, level: np.ones(1)}
    with np.errstate(all="ignore"):
        risk = _draw_risks(family, hyper, len(sizes), rng)
    # 0/0 comes of two gamma draws that both underflow.
    risk = np.minimum(np.nan_to_num(risk), most_risk(family))
    return family.outcome.sample(rng, risk[:, None], sizes)


def draw_amounts(
    law: type[SizeLaw],
    claims: Array,
    means: Array,
    variation: Real,
    persistence: Real,
    rng: np.random.Generator,
) -> Array:
    """Draw the total amounts of `claims`, which is shaped (…, observation of one policy)."""
    amounts = np.zeros(claims.shape)
    relative, counted = np.zeros((2, *claims.shape[:-1]))
    for spell in range(claims.shape[-1]):
        number, mean = claims[..., spell], means[..., spell]
        shift, widening = given_earlier(persistence, relative, counted, number)
        totals = law.of(mean * shift, variation * widening).draw_totals(rng, np.maximum(number, 1))
        amounts[..., spell] = np.where(number > 0, np.clip(totals, _LEAST_AMOUNT, limits.AMOUNT), 0)
        relative, counted = relative + amounts[..., spell] / mean, counted + number
    return amounts


def _draw_risks(
    family: type[Family], hyper: Mapping[str, Real], policies: int, rng: np.random.Generator
) -> Array:
    columns = np.broadcast_arrays(*map(np.ravel, hyper.values()))
    if family.has_graph:
        return family.from_hyper(**dict(zip(hyper, columns, strict=True))).sample(rng, policies)
    # Other families draw for one set of parameters at a time.
    kinds, kind = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    kind = np.broadcast_to(kind.ravel(), policies)
    risk = np.empty(policies)
    risk[np.argsort(kind, kind="stable")] = np.concatenate(
        [
            family.from_hyper(**dict(zip(hyper, values, strict=True))).sample(rng, int(count))
            for values, count in zip(kinds, np.bincount(kind), strict=True)
        ]
    )
    return risk
