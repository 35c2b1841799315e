"""Whether claims move a premium the right way, and not further than they can justify."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayesbm.checks.cost_tables import CostedBook
from bayesbm.checks.misses import Finding
from bayesbm.errors import counted_policies
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import Panel, panels
from bayesbm.numerics import Array

LARGEST_RELATIVITIES, CLAIM_INCENTIVE = "largest relativities", "reporting a claim"
# A premium above this multiple of a newcomer's must rest on at least so many claims.
LARGE_RELATIVITY, _CREDIBLE_CLAIMS = 10, 5
# A premium that is lower by less than this share rewards no claim.
LEAST_REWARD = 0.01
# As a share of the mean claim.
_SMALL_CLAIM = 0.1
_LISTED = 5
_NO_AMOUNTS = "To keep amounts out of a policy's premium, give --size-family gamma."


@dataclass(frozen=True)
class Surcharges:
    """Next year's relativities as multiples, for one policy of each history or record."""

    policies: Array
    years: Array
    claims: Array
    frequency: Array
    size: Array

    @classmethod
    def of_counts(cls, fit: Fit) -> Self:
        histories = fit.portfolio.yearly.histories
        columns = (histories[name].to_numpy() for name in ("policies", "exposure", "claims"))
        frequency = np.concatenate([_next_year(panel) for panel in _panels(fit)])
        return cls(*columns, frequency, np.ones(len(frequency)))  # type: ignore[call-arg]

    @classmethod
    def of_costs(cls, book: CostedBook) -> Self:
        counts, history = cls.of_counts(book.counts), book.yearly_history
        columns = (counts.years, counts.claims, counts.frequency)
        years, claims, frequency = (column[history] for column in columns)
        return cls(book.claims.policies, years, claims, frequency, book.size_relativities())

    @property
    def total(self) -> Array:
        return self.frequency * self.size

    def table(self, costs: Array) -> pd.DataFrame:
        """List the largest relativities, and the history with the largest size relativity."""
        largest = np.argsort(-self.total, kind="stable")[:_LISTED]
        rows = list(dict.fromkeys([*largest, self.size.argmax()]))
        return pd.DataFrame(
            {
                "years": self.years[rows],
                "claims": self.claims[rows].astype(int),
                "cost": costs[rows],
                "frequency_relativity": 100 * self.frequency[rows],
                "size_relativity": 100 * self.size[rows],
                "relativity": 100 * self.total[rows],
            }
        )

    def largest(self) -> Finding:
        """Check that every relativity above the limit rests on enough claims."""
        is_large = self.total > LARGE_RELATIVITY
        text = f"The dearest policy pays {np.nanmax(self.total):,.1f} times its base premium."
        if self.size.max() > 1 + 1e-8:
            text += f" Amounts raise a premium by at most {self.size.max():,.1f} times."
        if not is_large.any():
            return Finding(LARGEST_RELATIVITIES, True, text)
        is_unearned = is_large & (self.claims < _CREDIBLE_CLAIMS)
        text += (
            f" Over {LARGE_RELATIVITY} times is charged to "
            f"{counted_policies(self.policies @ is_large)}, and "
            f"{int(self.policies @ is_unearned) or 'none'} of those had fewer than "
            f"{_CREDIBLE_CLAIMS} claims."
        )
        if not is_unearned.any():
            return Finding(LARGEST_RELATIVITIES, True, text)
        advice = "See whether claims are listed twice, and cap the surcharge with a class scale."
        if (self.frequency[is_unearned] <= LARGE_RELATIVITY).any():
            advice = f"See whether claims are listed twice. {_NO_AMOUNTS}"
        return Finding(LARGEST_RELATIVITIES, False, f"{text} {advice}")


def claim_incentive(book: CostedBook, now: Surcharges) -> Finding:
    """Return the finding on whether a claim can lower a policy's premium.

    Each premium is compared with the claim-free premium, and with that after one more small claim.
    """
    if not book.counts.prices_by_amounts:
        return Finding(
            CLAIM_INCENTIVE, True, "Amounts do not move a premium, so no claim lowers it."
        )
    without, with_another = np.hstack([_other_pasts(panel) for panel in _panels(book.counts)])
    history = book.yearly_history
    with_claims = now.total / without[history]
    after_another = with_another[history] * book.size_relativities(_SMALL_CLAIM) / now.total
    texts = []
    if (is_cheaper := with_claims < 1 - LEAST_REWARD).any():
        texts.append(
            f"The premium of {counted_policies(now.policies @ is_cheaper)} is lower than it would "
            f"be with no claims, by up to {1 - np.nanmin(with_claims):.0%}."
        )
    if (would_gain := after_another < 1 - LEAST_REWARD).any():
        texts.append(
            f"A further claim of {_SMALL_CLAIM:.0%} of the mean would lower the premium of "
            f"{counted_policies(now.policies @ would_gain)}, by up to "
            f"{1 - np.nanmin(after_another):.0%}."
        )
    if texts:
        return Finding(CLAIM_INCENTIVE, False, " ".join([*texts, _NO_AMOUNTS]))
    detail = f"No premium is over {LEAST_REWARD:.0%} lower for its claims, or for a small one more."
    return Finding(CLAIM_INCENTIVE, True, detail)


def _panels(fit: Fit) -> Iterator[Panel]:
    return panels(fit.response, fit.centre, fit.portfolio.yearly)


def _next_year(panel: Panel) -> Array:
    return panel.relativities(len(panel.claims))


def _other_pasts(panel: Panel) -> Array:
    """Return next year's relativities under two alternative pasts, shaped (2, history).

    The first past has no claims, and the second has one more claim in the last year.
    """
    more = panel.claims.copy()
    more[-1] += 1
    return np.array([_next_year(replace(panel, claims=claims)) for claims in (0 * more, more)])
