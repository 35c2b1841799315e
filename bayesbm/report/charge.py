"""What a table of claim counts charges, so that all of the first screen speaks of one tariff."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import Draws, sizes_beside
from bayesbm.fitting.fit import Fit
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Net
from bayesbm.tables.components import Component, Severity
from bayesbm.tables.table import PremiumTable

# Premiums that fall short of the claims by less than this still cover them.
_SHORTFALL = 0.02


@dataclass(frozen=True)
class Charge:
    table: PremiumTable
    counts: Draws
    rule: PremiumRule
    # The table's own claim sizes, or else those of its fit. The first cell is the newcomer.
    sizes: Component | None

    @classmethod
    def of(cls, table: PremiumTable) -> Self | None:
        counts, *sizes = table.components
        draws, fit = counts.draws, counts.draws.fit
        if not draws.centre.outcome.counts:
            return None
        if not sizes and fit and fit.severity:
            severity = Severity(sizes_beside(fit, draws), None, None, by_claim=True)
            sizes = [severity.component(counts.rule, NEWCOMER)]
        return cls(table, draws, counts.rule, sizes[0] if sizes else None)

    def is_from(self, fit: Fit | None) -> bool:
        """Return whether the table's counts come from this fit, at any level for next year."""
        table_fit = self.counts.fit
        return bool(table_fit and fit and table_fit.vectors is fit.vectors)

    @property
    def has_other_sizes(self) -> bool:
        fit = self.counts.fit
        return bool(
            self.sizes and not (fit and fit.severity and self.sizes.draws.fit is fit.severity)
        )

    @property
    def is_net(self) -> bool:
        return self.rule.is_net and (self.sizes is None or self.sizes.rule.is_net)

    @property
    def money(self) -> float | None:
        """The premium that has relativity 100."""
        if self.sizes is None:
            return None
        first = self.table.frame.iloc[0]
        premium = 100 * first["premium"] / first["relativity"]
        if len(self.table.components) == 1:
            premium *= self.sizes.draws.estimate(self.sizes.values)[0]
        return float(premium) if np.isfinite(premium) else None

    @property
    def claim_amount(self) -> float | None:
        """The amount of the table's one claim, or None if amounts do not move the premium."""
        if self.sizes is None:
            return None
        model, frame = self.sizes.draws.centre, self.table.frame
        if "amount" in frame:
            amount = frame["amount"][frame["claims"] == 1].min()
        else:
            amount = model.outcome.summary_of(np.ones(1), model.prior_mean().item())[0]
        cells = History.of(0, 1, amount * np.array([0.5, 10]))
        small, large = self.sizes.rule.premiums(model, cells)[0][0]
        return float(amount) if abs(large / small - 1) > 1e-9 else None

    @property
    def options(self) -> str:
        """The command-line options with which `price` charges the same premiums."""
        rules = {"--": self.rule} | ({"--severity-": self.sizes.rule} if self.sizes else {})
        return " ".join(
            f"{prefix}{name} {principle}"
            for prefix, rule in rules.items()
            for name, principle in (("principle", rule.principle), ("collective", rule.collective))
            if not isinstance(principle, Net)
        )

    @property
    def earned(self) -> str:
        """The range of premiums ÷ expected claims over the table's years, or "" if unknown."""
        ratios = self.table.tables["balance"]["premium_to_claims"].dropna()
        ends = [ratios.min(), ratios.max()] if len(ratios) else []
        return " to ".join(dict.fromkeys(f"{ratio:.0%}" for ratio in ends))

    @property
    def falls_short(self) -> bool:
        return bool((self.table.tables["balance"]["premium_to_claims"] < 1 - _SHORTFALL).any())
