"""What a book's premiums come to, beside what its claims cost."""

from dataclasses import dataclass

import numpy as np

from bayesbm.checks.misses import COST_TOLERANCE
from bayesbm.display import format_number
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import Sums

# How far net premiums may miss the cost of a book that was not fitted, if it has enough claims.
_OTHER_GAP, _LEAST_CLAIMS = 0.05, 100


@dataclass
class Income:
    # The premiums of the policies in force, each insured for one year.
    yearly: float = 0.0
    # Net premiums at each row's own exposure and factors.
    net: float = 0.0
    cost: float = 0.0

    def note(self, has_amounts: bool) -> str:
        text = f"The premiums of the policies in force come to {format_number(self.yearly)} a year."
        if not (has_amounts and self.cost > 0 and np.isfinite(self.net)):
            return text
        return (
            f"{text} At the book's own exposures and factors, net premiums come to "
            f"{format_number(self.net)}, which is {self.net / self.cost:.1%} of its cost of "
            f"{format_number(self.cost)}."
        )

    def warnings(self, used: Sums, fitted: Portfolio) -> list[str]:
        if not self.cost > 0:
            return []
        if not np.isfinite(self.net):
            return ["Some policies have no net premium, so the total cannot be checked."]
        is_fitted = np.allclose([used.claims, used.exposure], [fitted.claims, fitted.years_insured])
        gap = abs(self.net / self.cost - 1)
        if is_fitted and gap > COST_TOLERANCE:
            cause = (
                "Other amounts than the fit's, or other shares in --reported or --paid, can do "
                "that. If all are the same, the size model is at fault: fit again with the default "
                "--size-family."
            )
        elif used.claims >= _LEAST_CLAIMS and gap > _OTHER_GAP:
            cause = "Chance, large losses, inflation or a change in the book can do that."
        else:
            return []
        return [f"Net premiums add up to {self.net / self.cost:.1%} of this book's cost. {cause}"]
