"""Financial balance: what a table earns each year, against what it earns from newcomers."""

import numpy as np
import pandas as pd

from bayesbm.families.base import Family
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array, blocks
from bayesbm.principles.premium_rule import PremiumRule, claim_shares

_MOST_COUNTS = 256
_NEGLIGIBLE_SHARE = 1e-12
_VALUES_PER_CELL = 1000
_SIZE_SAMPLES = 256
_SIZE_CLAIMS = 12


def mean_over_counts(shares: Array, premiums: Array, net: Array, expected_claims: float) -> float:
    """Return the premium averaged over every claim count.

    The last share stands for all higher counts too. Premiums are extended over those along a line
    in the net premium, whose mean there is known exactly.
    """
    omitted = expected_claims - shares @ net
    slope = (premiums[-1] - premiums[-2]) / (net[-1] - net[-2]) if abs(omitted) > 1e-9 else 0.0
    return float(shares @ premiums + omitted * slope)


def balance_frame(means: Array, start: float, expected_claims: float) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "years": np.arange(1, len(means) + 1),
            "mean_premium": means,
            "mean_relativity": 100 * means / start,
            "premium_to_claims": means / expected_claims,
        }
    )


def table_balance(
    model: Family,
    rule: PremiumRule,
    max_years: int,
    start: float,
    sizes: tuple[Family, PremiumRule] | None,
) -> pd.DataFrame:
    size_premiums, mean_size = (np.ones(1), 1.0) if sizes is None else _mean_size_premiums(*sizes)

    cells, shares = _cells_by_year(model, rule, max_years)
    premiums, net = np.zeros((2, len(cells)))
    for batch in blocks(len(cells), _VALUES_PER_CELL):
        premiums[batch] = rule.premiums(model, cells[batch])[0][0]
        with np.errstate(all="ignore"):
            net[batch] = np.ravel(model.moment(1, cells[batch]))
    premiums *= size_premiums[np.minimum(cells.claims, len(size_premiums) - 1)]

    def mean(years: int) -> float:
        in_year = cells.years == years
        if rule.observed_shares(years):
            return float(shares[in_year] @ premiums[in_year])
        return mean_over_counts(
            shares[in_year], premiums[in_year], net[in_year], model.prior_mean().item()
        )

    means = np.array([mean(years) for years in range(1, max_years + 1)])
    # Income is infinite if the risk premium has no mean, whatever a sum over some counts gives.
    means = means if np.isfinite(rule.risk(model, NEWCOMER).mean()).all() else means * np.nan
    return balance_frame(means, start, model.prior_mean().item() * mean_size)


def _cells_by_year(model: Family, rule: PremiumRule, max_years: int) -> tuple[History, Array]:
    """Return the histories that matter in each year, and their shares of that year's policies."""
    if not max_years:
        return NEWCOMER, np.ones(1)
    years = np.arange(1.0, max_years + 1)
    counts, expected = claim_shares(model, years[:, None], _MOST_COUNTS)
    by_year = []
    for year, year_shares in zip(years, expected, strict=True):
        onward = year_shares[::-1].cumsum()[::-1]
        last = max(int((onward > _NEGLIGIBLE_SHARE).sum()), 2) - 1
        modelled = counts[: last + 1], np.r_[year_shares[:last], onward[last]][None]
        claims, shares = rule.observed_shares(year) or modelled
        by_year.append([np.full(len(claims), year), claims, shares[0]])
    years, claims, shares = np.hstack(by_year)
    return History.of(years, claims), shares


def _mean_size_premiums(sizes: Family, rule: PremiumRule) -> tuple[Array, float]:
    """Return the size premium for each claim count, averaged over amounts, and the mean claim.

    The net premium averages to the mean claim exactly, so only the ratio to it is simulated.
    """
    net = PremiumRule.of()
    try:
        mean_size = net.premiums(sizes, NEWCOMER)[0].item()
    except ValueError:  # claims with no mean
        mean_size = np.nan
    if rule.is_net or np.isnan(mean_size):
        return np.full(1, mean_size), mean_size
    rng = np.random.default_rng(0)
    samples = _SIZE_SAMPLES if np.isinf(sizes.largest_risk) else 16
    claims = np.repeat(np.arange(1, _SIZE_CLAIMS + 1), samples)
    amounts = sizes.outcome.sample(rng, sizes.sample(rng, len(claims)), claims)
    cells = History.of(0.0, np.r_[0, claims], np.r_[0, amounts])
    loaded, plain = (np.bincount(cells.claims, p.premiums(sizes, cells)[0][0]) for p in (rule, net))
    return mean_size * loaded / plain, mean_size
