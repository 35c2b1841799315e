"""Which parts a model should have, by how well it predicts later years from earlier ones.

Parts are tried one after another, and each is kept or dropped for good.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from bayesbm.errors import InputError, check_choice
from bayesbm.families.ageing import FORGETTING
from bayesbm.families.history import History
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.model.assembly import frequency
from bayesbm.model.learning import learn
from bayesbm.model.names import AGEING, PAIRS, TREND
from bayesbm.model.optimise import Objective, posterior_mode
from bayesbm.model.panels import panels
from bayesbm.model.response import Response
from bayesbm.model.seasons import is_seasonal
from bayesbm.model.terms.year_levels import YearLevels
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.progress import announce

CHOOSABLE = (TREND, PAIRS, AGEING)
_MOST_YEARS = 3
# A part is kept only if it gains more log score than this, and more than its standard error.
_LEAST_GAIN = 2.0
_CELLS = {"one_claim": (1, 1), "five_clean_years": (5, 0)}


def parts_to_try(parts: str | Sequence[str] | None, families: Sequence[str] | None) -> list[str]:
    """Return the parts to try. By default that is all of them, or none if families are named."""
    if parts is None:
        return [] if families else list(CHOOSABLE)
    listed = parts.split(",") if isinstance(parts, str) else parts
    names = [name.strip().lower().removeprefix("+") for name in listed]
    for name in names:
        check_choice("part", name, (*CHOOSABLE, "none"))
    return [part for part in CHOOSABLE if part in names]


@dataclass
class PartChoice:
    # None if no part was kept.
    density: PosteriorDensity | None
    # One row for the start, and one for each part.
    frame: pd.DataFrame
    note: str


def choose_parts(
    start: PosteriorDensity,
    parts: Sequence[str],
    priors: Mapping[str, str],
    method: str,
    next_level: float | str | None = None,
) -> PartChoice:
    """Try each part in turn on the best model so far, and keep those that predict better.

    A `next_level` needs a trend, which is then kept whatever it gains.
    """
    trial, best = _Trial(start.portfolio, priors, method), start
    sets_level = next_level is not None
    rows = [
        {"part": "", "model": start.response.name, "kept": True, **_table_of(start, next_level)}
    ]
    if sets_level and not start.response.year_levels:
        parts = list(dict.fromkeys([TREND, *parts]))
    for part in (part for part in parts if part not in start.response.model_name):
        is_forced = part == TREND and sets_level
        try:
            response = trial.response_with(best.response, part)
            announce("Trying %s", response.name)
            with threadpool_limits(1, "blas"):
                gain, error_of_gain, test = trial.gain(best.response, response)
        except InputError as error:
            if is_forced:
                raise InputError(f"--next-level takes +trend. {error}") from None
            rows.append({"part": part, "model": "", "kept": False, "reason": str(error)})
            continue
        is_better = gain > max(error_of_gain, _LEAST_GAIN)
        row = {"part": part, "model": response.name, "kept": is_better or is_forced}
        row |= {"gain": gain, "std_error": error_of_gain, "tested_on": test}
        if row["kept"]:
            best = trial.whole(response)
            row |= _table_of(best, next_level)
        if not is_better:
            row["reason"] = "The level was set." if is_forced else "It predicts no better."
        rows.append(row)
    columns = ["part", "model", "kept", "gain", "std_error", "tested_on", "premium", *_CELLS]
    frame = pd.DataFrame(rows, columns=[*columns, "reason"])
    for name in ("tested_on", "reason"):
        frame[name] = [row.get(name, "") for row in rows]
    return PartChoice(None if best is start else best, frame, _in_words(frame))


@dataclass
class _Trial:
    """The fitting and scoring of candidate models on one portfolio.

    Scores are cached, and each search for a mode starts from the latest mode found.
    """

    portfolio: Portfolio
    priors: Mapping[str, str]
    method: str
    _scores: dict[tuple[str, int], Array] = field(default_factory=dict)
    _whole: dict[str, PosteriorDensity] = field(default_factory=dict)
    _latest: dict[tuple[str, str], float] = field(default_factory=dict)

    def response_with(self, response: Response, part: str) -> Response:
        tried = frequency(response.model_name.able_to_take(part), self.portfolio, response.rating)
        if part == AGEING and response.family.name == "poisson":
            raise InputError("+ageing needs policyholders who differ, and these do not.")
        if part == AGEING and self.method == "moments":
            raise InputError("+ageing cannot be fitted by moments.")
        return tried.with_known_priors(self.priors)

    def whole(self, response: Response) -> PosteriorDensity:
        if response.name not in self._whole:
            density = PosteriorDensity.learnt(response, self.portfolio, self._start(response))
            self._whole[response.name] = density
        return self._whole[response.name]

    def gain(self, before: Response, after: Response) -> tuple[float, float, str]:
        """Return the gain in log score, its standard error over policies, and what was scored."""
        portfolio = self.portfolio
        if years := self._years_to_predict(after):
            gains = sum(self._score(after, year) - self._score(before, year) for year in years)
            labels = map(portfolio.calendar.label, [years[0], years[-1]])
            test = " to ".join(dict.fromkeys(labels))
        else:
            gains, test = self._left_out(after) - self._left_out(before), "left-out policies"
        weights = portfolio.yearly.histories["policies"].to_numpy(float)
        total = float(weights @ gains)
        return total, float(np.sqrt(weights @ (gains - total / weights.sum()) ** 2)), test

    def _years_to_predict(self, response: Response) -> list[int]:
        """Return the last few years that have enough earlier data to fit the model.

        A year that is covered only in part is left out, as its season could pass for a trend.
        """
        if self.portfolio.why_not_yearly():
            return []
        yearly = self.portfolio.yearly
        kept = []
        years = yearly.years[2 if response.is_timed else 1 :]
        for year in years[~is_seasonal(self.portfolio, years)][-_MOST_YEARS:].tolist():
            has_claims = yearly.totals["claims"][yearly.year < year].any()
            if has_claims and (not response.risk.is_timed or yearly.before(year).repeated):
                kept.append(year)
        return kept

    def _score(self, response: Response, year: int) -> Array:
        """Return each history's Poisson log score in a year, from a fit to the earlier years.

        A Poisson score judges the premium and nothing else.
        """
        if (key := (response.name, year)) not in self._scores:
            yearly = self.portfolio.yearly
            earlier_years = yearly.before(year)
            tried = response
            if levels := response.year_levels:
                tried = response.with_term(levels, YearLevels.of(earlier_years, self.portfolio))
            start = self._start(tried)
            likelihood, mode = learn(
                tried.count_risk.yearly_likelihood(tried, earlier_years), start
            )
            vector = (mode or posterior_mode(likelihood, start=start)).vector
            self._latest = dict(zip(_coordinates(tried), vector, strict=True))
            position = year - yearly.years[0]
            log_scores = []
            for panel in panels(likelihood.response, vector, yearly):
                predicted = panel.predicted(position)
                log_scores.append(special.xlogy(panel.claims[position], predicted) - predicted)
            self._scores[key] = np.concatenate(log_scores)
        return self._scores[key]

    def _left_out(self, response: Response) -> Array:
        """Return an estimate of each history's leave-one-out log score.

        That is its log likelihood, less an equal share of the effective number of parameters.
        """
        density = self.whole(response)
        mode, yearly = density.mode, self.portfolio.yearly
        likelihood = response.count_risk.yearly_likelihood(density.response, yearly)
        information = Objective(likelihood, np.zeros(len(mode.vector))).curvature(mode.vector)
        whitening = mode.whitening
        parameters = max(np.trace(whitening.T @ information @ whitening), 0)
        values = likelihood.pointwise(mode.vector[None], np.arange(len(likelihood.weights)))[0]
        return values - parameters / likelihood.weights.sum()

    def _start(self, response: Response) -> Array | None:
        if not self._latest or not response.family.takes_factors:
            return None
        usual = {"dispersion": -0.5, FORGETTING: -2.5}
        return np.array([self._latest.get(k, usual.get(k[0], 0.0)) for k in _coordinates(response)])


def _coordinates(response: Response) -> list[tuple[str, str]]:
    blocks = ((block.name, label) for block, labels in response.blocks.items() for label in labels)
    return [*((name, "") for name in response.scalars), *blocks]


def _table_of(density: PosteriorDensity, next_level: float | str | None) -> dict[str, float]:
    """Return a newcomer's premium, and the relativities after one claim and five claim-free years.

    All three are at the posterior mode and the book's mean a priori rate.
    """
    response, vector = density.response, density.mode.vector
    response = response.at_level(next_level) if response.year_levels else response
    exposure = density.portfolio.by_segment("exposure")
    level = np.average(np.exp(response.log_levels(vector)), weights=exposure)
    cells = History.of(*zip((0, 0), *_CELLS.values(), strict=True))
    first, *others = np.ravel(response.risk.family_at(vector, level).moment(1, cells))
    return {"premium": first, **dict(zip(_CELLS, 100 * np.array(others) / first, strict=True))}


def _in_words(frame: pd.DataFrame) -> str:
    sentences = []
    for row in frame[1:].itertuples():
        if not row.model:
            sentences.append(row.reason)
            continue
        result = (
            f"{row.gain:+,.1f} in log score on {row.tested_on}, standard error {row.std_error:,.1f}"
        )
        sentences.append(f"+{row.part} is {'kept' if row.kept else 'left out'} ({result}).")
    before, after = frame.iloc[0], frame[frame["kept"]].iloc[-1]
    if after["part"]:
        sentences.insert(0, f"Chosen: {after['model']}.")
        sentences.append(
            f"At the book's mean rate, that takes a newcomer's premium from "
            f"{before['premium']:.4g} to {after['premium']:.4g} claims a year, the relativity "
            f"after a claim in the first year from {before['one_claim']:.1f} to "
            f"{after['one_claim']:.1f}, and that after five clean years from "
            f"{before['five_clean_years']:.1f} to {after['five_clean_years']:.1f}."
        )
    return " ".join(sentences)
