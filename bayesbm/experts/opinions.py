"""Several experts: their moments, their pooled losses, and the balance of their premiums."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.experts.owa import Losses
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.fitting.draws import Draws
from bayesbm.numerics import Array, evenly_spaced
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.tables.balance import balance_frame, mean_over_counts

INTERVAL_DRAWS = 400
_BALANCE_CLAIMS = 128
_NEGLIGIBLE_SHARE = 1e-6


@dataclass
class Opinions:
    experts: dict[str, Draws]
    rule: PremiumRule
    confidence: Array
    weights: Array

    @cached_property
    def _centres(self) -> list[tuple[list[int], Family]]:
        """Return the experts' models at their estimates, each with the experts' positions.

        Experts of one family are stacked as the rows of one model.
        """
        members = [expert.centre for expert in self.experts.values()]
        groups: dict[object, list[int]] = {}
        for position, model in enumerate(members):
            groups.setdefault(model.name if model.hyperpriors else position, []).append(position)
        stacked = []
        for positions in groups.values():
            model = members[positions[0]]
            if len(positions) > 1:
                by_expert = [members[position].parameters() for position in positions]
                model = model.unchecked(
                    **{
                        k: np.vstack([parameters[k] for parameters in by_expert])
                        for k in by_expert[0]
                    }
                )
            stacked.append((positions, model))
        return stacked

    def _moments(self, cells: History) -> tuple[list[Array], Array]:
        """Return each expert's first two moments, and for each cell why any are missing.

        An expert's moments are shaped (2, draw, cell).
        """
        at_centre = np.empty((2, len(self.experts), len(cells)))
        for positions, model in self._centres:
            risk = self.rule.risk(model, cells)
            at_centre[:, positions] = risk.moment(1), risk.moment(2)
        moments = np.split(at_centre, len(self.experts), axis=1)
        reasons = np.full(len(cells), "", object)
        for position, (name, expert) in enumerate(self.experts.items()):
            if len(expert) > 1 or not np.isfinite(moments[position]).all():
                risk = self.rule.risk(expert.model, cells)
                moments[position] = np.stack([risk.moment(1), risk.moment(2)])
                expert_reasons = risk.reasons(moments[position].sum(axis=0))
                reasons = np.where(
                    (reasons == "") & (expert_reasons != ""),
                    expert_reasons + f" for {name}",
                    reasons,
                )
        return moments, reasons

    def _losses(self, first: Array, second: Array) -> Losses:
        first, second = np.nan_to_num(first, nan=1), np.nan_to_num(second, nan=2)
        return Losses(first, np.maximum(second - first**2, 0), self.confidence, self.weights)

    def pooled(self, cells: History) -> tuple[Losses, Array, list[Array]]:
        """Return the experts' losses, each cell's reason for having none, and the moments by draw.

        A fitted expert's belief is the mixture over that fit's draws.
        """
        moments, reasons = self._moments(cells)
        pairs = zip(self.experts.values(), moments, strict=True)
        estimates = np.array([expert.estimate(both.swapaxes(0, 1)) for expert, both in pairs])
        return self._losses(estimates[:, 0].T, estimates[:, 1].T), reasons, moments

    def interval(self, moments: list[Array], level: float) -> Array:
        """Return the interval of the pooled relativities over the draws, shaped (2, cell)."""
        count = min(INTERVAL_DRAWS, max(m.shape[1] for m in moments))
        rng = np.random.default_rng(0)
        # Shuffled, as two fits made with one seed would otherwise move together.
        picked = [
            m[:, rng.permutation(np.resize(evenly_spaced(m.shape[1], count), count))]
            for m in moments
        ]
        first, second = np.stack(picked, axis=-1).reshape(2, -1, len(moments))
        premiums = self._losses(first, second).minimise().premium.reshape(count, -1)
        with np.errstate(all="ignore"):
            return np.quantile(
                100 * premiums / premiums[:, :1], [(1 - level) / 2, (1 + level) / 2], axis=0
            )

    def balance(self, max_years: int, start: float) -> pd.DataFrame:
        """Return the table of each year's mean pooled premium.

        Policies are spread over claim counts as the experts expect, weighted by confidence.
        """
        years, counts = np.mgrid[1 : max_years + 1, :_BALANCE_CLAIMS]
        histories = History.of(years.ravel(), counts.ravel())
        shares, claims, expected = np.zeros(years.shape), np.zeros(years.shape), 0.0
        for positions, model in self._centres if max_years else ():
            trust = self.confidence[positions]
            chances = np.atleast_2d(np.exp(model.log_marginal(histories)))
            shares += (trust @ chances).reshape(years.shape)
            with np.errstate(all="ignore"):
                claims += (trust @ (chances * model.moment(1, histories))).reshape(years.shape)
            expected += trust @ np.ravel(model.prior_mean())
        from_here = 1 - shares.cumsum(axis=1) + shares
        kept = (from_here > _NEGLIGIBLE_SHARE) | (counts < 2)
        premiums, means = np.zeros(years.shape), np.zeros(max_years)
        if max_years:
            thin = {
                n: e.thinned(INTERVAL_DRAWS) if len(e) > 1 else e for n, e in self.experts.items()
            }
            losses, reasons, _ = replace(self, experts=thin).pooled(histories[kept.ravel()])
            premiums[kept] = np.where(reasons == "", losses.minimise().premium, np.nan)
        for row, size in enumerate(kept.sum(axis=1)):
            year_shares = np.r_[shares[row, : size - 1], from_here[row, size - 1]]
            net = claims[row, :size] / np.maximum(shares[row, :size], 1e-300)
            means[row] = mean_over_counts(year_shares, premiums[row, :size], net, expected)
        frame = balance_frame(means, start, expected)
        return frame.assign(rescaling=start / np.where(means > 0, means, np.nan))
