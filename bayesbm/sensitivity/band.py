"""The distorted band: all priors between two distortions in the likelihood-ratio order."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.belief import Belief, Reweighting
from bayesbm.families.history import NEWCOMER, History
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import risk_curve
from bayesbm.result import Extras
from bayesbm.sensitivity.distortions import PowerDistortion
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.tables.cells import Cells

# The terms of the upper end alternate in sign, and cancel too much beyond this exponent.
_MOST_TERMS = 10


def require_order(rule: PremiumRule, model: Family) -> None:
    """Raise unless the two ends of the band are sure to give the extreme premiums.

    The collective principle must preserve the likelihood-ratio order, and the risk premium must
    rise with the risk. These are the conditions of Theorem 7 in Sánchez-Sánchez et al., "Deriving
    robust Bayesian premiums under bands of prior distributions with applications".
    """
    if not rule.collective.preserves_order:
        raise InputError(
            f"The distorted band cannot bound premiums with {rule.collective} on the belief: "
            "that principle does not preserve the likelihood-ratio order, so the ends of the band "
            "need not give the extreme premiums."
        )
    if not risk_curve(rule.principle, model.outcome).rises:
        raise InputError(
            f"The distorted band needs a risk premium that rises with the risk, and under "
            f"{rule.principle} it does not."
        )


@dataclass
class DistortedBand(PriorClass):
    rule: PremiumRule
    concave: Reweighting
    convex: Reweighting

    @property
    def most_draws(self) -> int:
        return 100 if self.concave.has_corners or self.convex.has_corners else 1000

    def __str__(self) -> str:
        return f"the distorted band (concave {self.concave}, convex {self.convex})"

    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        low, high = self._ends(self.rule, model, cells, base)
        return {"min": low, "max": high}

    def _ends(
        self, rule: PremiumRule, model: Family, cells: History, base: Array
    ) -> tuple[Array, Array]:
        premiums = rule.by_reweighting(model, cells)
        low, high = (
            base if _is_identity(end) else premiums(end) for end in (self.concave, self.convex)
        )
        if _is_steep_at_one(self.convex):
            high = np.where(np.isnan(high) & np.isfinite(base), np.inf, high)
        if (np.isnan(low + high) & np.isfinite(base)).any():
            raise InputError(
                "The premiums at the band's ends do not settle under quadrature. "
                "Use smoother or milder distortions, or fewer --draws."
            )
        return np.minimum(low, base), np.maximum(high, base)

    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        middle = (frame["premium_min"] + frame["premium_max"]).to_numpy() / 2
        net = PremiumRule.of()
        base = net.premiums(centre, cells.history)[0]
        low, high = self._ends(net, centre, cells.history, base)
        with np.errstate(invalid="ignore"):
            concave_share = ((base - low) / (high - low))[0]
        columns = {
            "regret_premium": np.where(np.isfinite(middle), middle, np.nan),
            # The ends are stochastically ordered, so their distance is that of their means.
            "kantorovich": (high - low)[0],
            "concave_share": concave_share,
            "convex_share": 1 - concave_share,
        }
        note = (
            "kantorovich is the distance between the band's ends in net risk premium, at the "
            "estimate: before the data in the first row, after them in the others. "
            "regret_premium has the least posterior regret."
        )
        return Extras(columns, [note], self._tables(centre, cells))

    def _tables(self, model: Family, cells: Cells) -> dict[str, pd.DataFrame]:
        distortions = pd.DataFrame(
            {"distortion": kind, "exponent": getattr(end, "exponent", np.nan)}
            for kind, end in (("concave", self.concave), ("convex", self.convex))
        )
        tables = {"distortions": distortions, "credibility": self._credibility(model, cells)}
        rate, exponent = model.exponential_rate(), getattr(self.convex, "exponent", np.inf)
        if rate and exponent <= _MOST_TERMS and exponent % 1 == 0:
            tables["credibility terms"] = _upper_terms(rate, int(exponent), cells.history)
        return tables

    def _credibility(self, model: Family, cells: Cells) -> pd.DataFrame:
        """Return Bühlmann's credibility factor under the base prior and at each end of the band."""
        outcome, observed = model.outcome, np.unique(cells.frame()[cells.experience])
        table = {cells.experience: observed}
        for name, end in (("concave", self.concave), ("base", None), ("convex", self.convex)):
            between = PremiumRule.of().risk(model, NEWCOMER, end).variance().item()
            with np.errstate(all="ignore"):
                log_within = Belief.of(model, NEWCOMER, end).log_expect(
                    lambda log_risk: np.log(outcome.variance(np.exp(log_risk)))
                )
            within = np.exp(log_within).item() if outcome.moment_condition(2)[0] else np.nan
            table[name] = observed * between / (observed * between + within)
        return pd.DataFrame(table)


def _is_identity(distortion: Reweighting) -> bool:
    return isinstance(distortion, PowerDistortion) and distortion.exponent == 1


def _is_steep_at_one(distortion: Reweighting) -> bool:
    """Return whether the distortion's derivative is infinite at 1.

    Only then does it thicken the tail enough for a premium to diverge.
    """
    nearer, further = distortion.log_derivative(np.zeros(2), np.array([-100.0, -200.0]))
    return bool(further > nearer + 1)


def _upper_terms(rate: float, exponent: int, cells: History) -> pd.DataFrame:
    """Return the credibility formulas whose weighted sum is the upper net premium.

    The base prior must be exponential.
    """
    years, claims = cells.years[:, None], cells.claims[:, None]
    term = np.arange(1, exponent + 1)
    weights = (-1.0) ** (term - 1) * special.comb(exponent - 1, term - 1)
    weights = weights * ((years + rate) / (years + rate * term)) ** (claims + 1)
    columns = {
        "years": years.astype(int),
        "claims": claims,
        "weight": weights / weights.sum(axis=1, keepdims=True),
        "credibility": years / (years + rate * term),
        "collective_premium": 1 / (rate * term),
    }
    return pd.DataFrame({k: np.broadcast_to(v, weights.shape).ravel() for k, v in columns.items()})
