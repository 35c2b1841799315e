"""Choosing the model of claim sizes and the large-loss cap, from how they predict."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.fitting.held_out_sizes import FOLDS, HeldOut, difference
from bayesbm.fitting.paid_shares import paid_log_odds
from bayesbm.fitting.persistence import Persistence
from bayesbm.fitting.size_options import SizeOptions
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.optimise import posterior_mode
from bayesbm.model.size_likelihood import SizeLikelihood
from bayesbm.model.size_structure import SizeName, SizeStructure, size_rating
from bayesbm.numerics import Array, evenly_spaced
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.progress import announce

# The shares of the observations that lie above each cap that is tried.
_SHARES_ABOVE = np.array([0.05, 0.02, 0.005, 0.001])
_LEAST_ABOVE = 3
_LEAST_TO_CHOOSE = 30
_MOST_COMPARED = 30_000
# One large loss alone moves a score by one standard error, so a higher cap must gain more.
_CAUTION = 1.5
_ROBUST_LAW = "gamma"


@dataclass
class SizeChoice:
    """`alternatives` are the chosen model under each cap, for showing what the cap does."""

    structure: SizeStructure
    seen: Observations
    entries: pd.DataFrame
    alternatives: list[HeldOut] = field(default_factory=list)
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def choose_sizes(portfolio: Portfolio, options: SizeOptions, formula: str | None) -> SizeChoice:
    announce("Choosing the model of claim sizes")
    return _Contest(portfolio, options, formula).choice()


class _Contest:
    def __init__(self, portfolio: Portfolio, options: SizeOptions, formula: str | None) -> None:
        self.portfolio, self.options, self.basis = portfolio, options, options.basis(portfolio)
        self.entries = cost_entries(portfolio, self.basis)
        self.seen = Observations.of(self.entries)
        if self.entries["policies"] @ self.entries["cost"] <= 0:
            raise InputError(
                f"{portfolio.origin['name']}: recoveries outweigh the payments, so the claims have "
                "no cost to price. Correct them, or use counts alone with --amount none."
            )
        self.rating = size_rating(portfolio, self.seen, formula)
        self.paid_log_odds = paid_log_odds(self.entries, self.rating, portfolio.segments)
        self.sample = self.seen.take(evenly_spaced(len(self.seen.weights), _MOST_COMPARED))
        self.scored: dict[tuple[SizeName, float], HeldOut] = {}

    @cached_property
    def caps(self) -> list[float]:
        """Rising, and the last is no cap."""
        seen = self.seen
        shares = _SHARES_ABOVE[seen.count * _SHARES_ABOVE >= _LEAST_ABOVE]
        averages = seen.excess / seen.claims
        rooms = np.unique(seen.quantiles(averages, 1 - shares))
        return [*(self.basis.threshold + rooms[rooms < averages.max()]).tolist(), np.inf]

    def structure(self, name: SizeName, cap: float) -> SizeStructure:
        basis = replace(self.basis, cap=cap)
        own = SizeStructure.named(name, self.portfolio, self.seen, self.rating, basis)
        own.paid_log_odds = self.paid_log_odds if own.rating.names else []
        if self.options.family and name == SizeName.parse(self.options.family):
            return own.with_priors(self.options.priors)
        return own.with_priors({k: v for k, v in self.options.priors.items() if k in own.priors})

    def score(self, name: SizeName, cap: float) -> HeldOut:
        if (name, cap) not in self.scored:
            like = [own.mode for (known, _), own in self.scored.items() if known == name]
            near = like[-1] if like else None
            self.scored[name, cap] = HeldOut.of(self.structure(name, cap), self.sample, near)
        return self.scored[name, cap]

    def choice(self) -> SizeChoice:
        named = SizeName.parse(self.options.family or "")
        plain = SizeLikelihood(self.structure(SizeName(_ROBUST_LAW), self.caps[0]), self.seen)
        persistence = Persistence.measure(plain, posterior_mode(plain).vector)
        if self.seen.count < _LEAST_TO_CHOOSE or self.seen.weights.sum() < FOLDS:
            name = named or SizeName(_ROBUST_LAW, flat=True)
            found = SizeChoice(
                self.structure(name, self.options.cap or np.inf), self.seen, self.entries
            )
            found.notes.append("There are too few amounts to choose a model or a cap from.")
        else:
            name = named or self._best_law(self._best_parts(persistence.is_shown))
            cap = self._best_cap(name)
            found = SizeChoice(self.structure(name, cap), self.seen, self.entries)
            found.alternatives = [self.score(name, own) for own in sorted({*self.caps, cap})]
            found.comparison = self._comparison(name)
            if not named:
                found.notes.append(f"{found.structure.title} predict left-out policies best.")
        _explain_credibility(found, persistence)
        if unused := [name for name in self.options.priors if name not in found.structure.priors]:
            found.warnings.append(
                f"{found.structure.name} has no {unused[0]}, so its prior was not used. "
                "Name the model with --size-family."
            )
        return found

    def _best_parts(self, may_last: bool) -> SizeName:
        """Under the lowest cap, where large losses drown the least."""
        names = [
            SizeName(law, lasting, flat)
            for law in SIZE_LAWS
            for lasting in dict.fromkeys([False, may_last])
            for flat in dict.fromkeys([bool(self.rating.names) and not self.paid_log_odds, False])
        ]
        weights = self.sample.weights
        return min(names, key=lambda name: weights @ self.score(name, self.caps[0]).capped_deviance)

    def _best_law(self, parts: SizeName) -> SizeName:
        """The one that describes the claims best, unless another predicts their cost better."""
        weights, names = self.sample.weights, [replace(parts, law=law) for law in SIZE_LAWS]
        costs = (self.score(name, self._best_cap(name)).cost_deviance for name in names)
        standard = min(costs, key=lambda own: weights @ own)

        def is_as_good(name: SizeName) -> bool:
            own = self.score(name, self._best_cap(name)).cost_deviance
            loss, error = difference(own, standard, weights)
            return loss <= error + _rounding(standard, weights)

        names.sort(key=lambda name: -(weights @ self.score(name, self.caps[0]).log_score))
        return next(filter(is_as_good, names))

    def _best_cap(self, name: SizeName) -> float:
        """The lowest, unless a higher one predicts the whole cost clearly better."""
        if self.options.cap is not None:
            return self.options.cap
        lowest, weights = self.score(name, self.caps[0]).cost_deviance, self.sample.weights

        def cautious_loss(cap: float) -> float:
            loss, error = difference(self.score(name, cap).cost_deviance, lowest, weights)
            hurdle = 0 if cap == self.caps[0] else _rounding(lowest, weights)
            return loss + _CAUTION * error + hurdle

        return min(self.caps, key=cautious_loss)

    def _comparison(self, chosen: SizeName) -> pd.DataFrame:
        weights, best = self.sample.weights, self.score(chosen, self.caps[0])
        rows = []
        for (name, cap), own in self.scored.items():
            if cap == self.caps[0]:
                deviance = difference(own.capped_deviance, best.capped_deviance, weights)
                log_score = difference(own.log_score, best.log_score, weights)
                rows.append((own.structure.name, name == chosen, *deviance, *log_score))
        columns = ["deviance_diff", "deviance_se", "log_score_diff", "log_score_se"]
        return pd.DataFrame(rows, columns=["size_family", "chosen", *columns])


def _rounding(scores: Array, weights: Array) -> float:
    """Models that predict alike differ by no more than this."""
    return 1e-6 * float(weights @ scores + weights.sum())


def _explain_credibility(choice: SizeChoice, persistence: Persistence) -> None:
    if choice.structure.lasting:
        if persistence.is_shown:
            choice.notes.append(f"A policy's amounts move its premium, as {persistence}.")
        else:
            choice.warnings.append(f"Amounts move the premium as asked, but {persistence}.")
        return
    whose = "its segment's" if choice.structure.rating.names else "the book's"
    reason = (
        f"This model gives them none, though {persistence}"
        if persistence.is_shown
        else str(persistence)
    )
    choice.notes.append(
        f"A policy pays its frequency times {whose} mean claim, and its own amounts earn no "
        f"credibility. {reason[0].upper()}{reason[1:]}."
    )
