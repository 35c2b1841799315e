"""Choosing the model of claim sizes and the large-loss cap, from how they predict."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.fitting.sizes.held_out import FOLDS, HeldOut
from bayesbm.fitting.sizes.options import SizeOptions
from bayesbm.fitting.sizes.paid_shares import paid_log_odds
from bayesbm.fitting.sizes.persistence import Persistence
from bayesbm.model import assembly
from bayesbm.model.learning import learn
from bayesbm.model.likelihoods.sizes import SizeLikelihood, size_likelihood
from bayesbm.model.names import FLAT, LASTING, ModelName
from bayesbm.model.observations import Observations, cost_entries
from bayesbm.model.optimise import posterior_mode
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.numerics import Array, difference, evenly_spaced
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
    """The chosen model of sizes. `alternatives` has its held-out scores under each cap."""

    likelihood: SizeLikelihood
    entries: pd.DataFrame
    alternatives: list[HeldOut] = field(default_factory=list)
    comparison: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def choose_sizes(plan: RatingPlan, options: SizeOptions) -> SizeChoice:
    announce("Choosing the model of claim sizes")
    return _Contest(plan, options).choice()


class _Contest:
    def __init__(self, plan: RatingPlan, options: SizeOptions) -> None:
        self.portfolio = portfolio = plan.portfolio
        self.options, self.basis = options, options.basis(portfolio)
        self.entries = cost_entries(portfolio, self.basis)
        self.seen = Observations.of(self.entries)
        if self.entries["policies"] @ self.entries["cost"] <= 0:
            raise InputError(
                f"{portfolio.origin['name']}: recoveries outweigh the payments, so the claims have "
                "no cost to price. Correct them, or use counts alone with --amount none."
            )
        self.rating = assembly.size_rating(plan, self.seen)
        self.paid_log_odds = paid_log_odds(self.entries, self.rating, portfolio.segments)
        self.sample = self.seen.take(evenly_spaced(len(self.seen.weights), _MOST_COMPARED))
        self.scored: dict[tuple[ModelName, float], HeldOut] = {}

    @cached_property
    def caps(self) -> list[float]:
        """The caps to try, from the lowest. The last is no cap at all."""
        seen = self.seen
        shares = _SHARES_ABOVE[seen.count * _SHARES_ABOVE >= _LEAST_ABOVE]
        averages = seen.excess / seen.claims
        rooms = np.unique(seen.quantiles(averages, 1 - shares))
        return [*(self.basis.threshold + rooms[rooms < averages.max()]).tolist(), np.inf]

    def _likelihood(self, name: ModelName, cap: float) -> SizeLikelihood:
        """Return the likelihood of all the amounts, with any learnt prior estimated from them."""
        data, basis = (self.portfolio, self.rating, self.seen), replace(self.basis, cap=cap)
        response = assembly.severity(name, *data, basis, self.paid_log_odds)
        if self.options.family and name == ModelName.parse(self.options.family):
            response = response.with_priors(self.options.priors)
        else:
            response = response.with_known_priors(self.options.priors)
        return learn(size_likelihood(response, self.seen))[0]

    def score(self, name: ModelName, cap: float) -> HeldOut:
        if (name, cap) not in self.scored:
            like = [scores.mode for (known, _), scores in self.scored.items() if known == name]
            near = like[-1] if like else None
            response = self._likelihood(name, cap).response
            self.scored[name, cap] = HeldOut.of(response, self.sample, near)
        return self.scored[name, cap]

    def choice(self) -> SizeChoice:
        named = ModelName.parse(self.options.family) if self.options.family else None
        plain = self._likelihood(ModelName(_ROBUST_LAW), self.caps[0])
        persistence = Persistence.measure(plain, posterior_mode(plain).vector)
        if self.seen.count < _LEAST_TO_CHOOSE or self.seen.weights.sum() < FOLDS:
            name = named or ModelName(_ROBUST_LAW).plus(FLAT)
            choice = SizeChoice(self._likelihood(name, self.options.cap or np.inf), self.entries)
            choice.notes.append("There are too few amounts to choose a model or a cap from.")
        else:
            name = named or self._best_law(self._best_parts(persistence.is_shown))
            cap = self._best_cap(name)
            choice = SizeChoice(self._likelihood(name, cap), self.entries)
            choice.alternatives = [self.score(name, tried) for tried in sorted({*self.caps, cap})]
            choice.comparison = self._comparison(name)
            if not named:
                choice.notes.append(
                    f"{choice.likelihood.response.title} predict left-out policies best."
                )
        _explain_credibility(choice, persistence)
        if unused := [
            name for name in self.options.priors if name not in choice.likelihood.response.priors
        ]:
            choice.warnings.append(
                f"{choice.likelihood.response.name} has no {unused[0]}, so its prior was not used. "
                "Name the model with --size-family."
            )
        return choice

    def _best_parts(self, may_last: bool) -> ModelName:
        """Choose the suffixes (+lasting, +flat), and return the name with least held-out deviance.

        Models are compared under the lowest cap, where large losses add the least noise.
        """
        names = [
            ModelName(law, frozenset(lasting + flat))
            for law in SIZE_LAWS
            for lasting in ([[], [LASTING]] if may_last else [[]])
            for flat in ([[FLAT], []] if self.rating and not self.paid_log_odds else [[]])
        ]
        weights = self.sample.weights
        return min(names, key=lambda name: weights @ self.score(name, self.caps[0]).capped_deviance)

    def _best_law(self, parts: ModelName) -> ModelName:
        """Choose the law that fits the claims best, unless another predicts their cost better."""
        weights, names = self.sample.weights, [replace(parts, base=law) for law in SIZE_LAWS]
        costs = (self.score(name, self._best_cap(name)).cost_deviance for name in names)
        standard = min(costs, key=lambda deviance: weights @ deviance)

        def is_as_good(name: ModelName) -> bool:
            deviance = self.score(name, self._best_cap(name)).cost_deviance
            loss, error = difference(deviance, standard, weights)
            return loss <= error + _rounding(standard, weights)

        names.sort(key=lambda name: -(weights @ self.score(name, self.caps[0]).log_score))
        return next(filter(is_as_good, names))

    def _best_cap(self, name: ModelName) -> float:
        """Choose the lowest cap, unless a higher one predicts the whole cost clearly better."""
        if self.options.cap is not None:
            return self.options.cap
        lowest, weights = self.score(name, self.caps[0]).cost_deviance, self.sample.weights

        def cautious_loss(cap: float) -> float:
            loss, error = difference(self.score(name, cap).cost_deviance, lowest, weights)
            hurdle = 0 if cap == self.caps[0] else _rounding(lowest, weights)
            return loss + _CAUTION * error + hurdle

        return min(self.caps, key=cautious_loss)

    def _comparison(self, chosen: ModelName) -> pd.DataFrame:
        weights, best = self.sample.weights, self.score(chosen, self.caps[0])
        rows = []
        for (name, cap), scores in self.scored.items():
            if cap == self.caps[0]:
                deviance = difference(scores.capped_deviance, best.capped_deviance, weights)
                log_score = difference(scores.log_score, best.log_score, weights)
                rows.append((scores.response.name, name == chosen, *deviance, *log_score))
        columns = ["deviance_diff", "deviance_se", "log_score_diff", "log_score_se"]
        return pd.DataFrame(rows, columns=["size_family", "chosen", *columns])


def _rounding(scores: Array, weights: Array) -> float:
    """Return the most by which rounding can separate two models that predict alike."""
    return 1e-6 * float(weights @ scores + weights.sum())


def _explain_credibility(choice: SizeChoice, persistence: Persistence) -> None:
    if choice.likelihood.risk.uses_amounts:
        if persistence.is_shown:
            choice.notes.append(f"A policy's amounts move its premium, as {persistence}.")
        else:
            choice.warnings.append(f"Amounts move the premium as asked, but {persistence}.")
        return
    whose = "its segment's" if choice.likelihood.response.rating else "the book's"
    reason = (
        f"This model gives them none, though {persistence}"
        if persistence.is_shown
        else str(persistence)
    )
    choice.notes.append(
        f"A policy pays its frequency times {whose} mean claim, and its own amounts earn no "
        f"credibility. {reason[0].upper()}{reason[1:]}."
    )
