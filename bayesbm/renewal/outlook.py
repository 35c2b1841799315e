"""The income of the years to come, from the classes that the book is in."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import draws_of
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array, blocks, evenly_spaced
from bayesbm.renewal.gammas import LOG_RISKS
from bayesbm.renewal.replay import Moves
from bayesbm.renewal.risks import MEANS, Risks
from bayesbm.scales.kinds import kind_shares
from bayesbm.scales.ladder import log_column_chances
from bayesbm.scales.risk_nodes import bands_of
from bayesbm.scales.rulebook import Rulebook

_DRAWS = 200
# The widths, in the log, within which policies are taken together.
_RATE_BAND, _EXPERIENCE_BAND = 0.15, 0.5
_LEAST_DISPERSION = 1e-6
_KEYS = ["state", "first_class", "rate_band", "experience_band", "claims_band"]


@dataclass(frozen=True)
class Course:
    """A named set of rules under which the book's future income is projected."""

    name: str
    rules: Rulebook
    # The state in these rules, for each state of the present rules after the renewal.
    states: Array
    kinds: dict[str, float]


@dataclass
class Outlook:
    fit: Fit
    # The rules under which the book came to its classes.
    rules: Rulebook
    _groups: list[pd.DataFrame] = field(default_factory=list)
    _has_variance: bool = True

    def add(
        self, model: Family, history: History, moves: Moves, weight: Array, base: Array
    ) -> None:
        beliefs = [_belief(model.take(rows), history[rows]) for rows in blocks(len(history), 100)]
        rate, dispersion, mean, variance = np.hstack(beliefs)
        if not np.isfinite(dispersion + variance).all():
            self._has_variance = False
            return
        # As if a gamma prior had seen `evidence` claims where it expected `experience`.
        experience = np.maximum(mean / variance - 1 / dispersion, 0)
        evidence = mean * (experience + 1 / dispersion) - 1 / dispersion
        keys = [moves.after, moves.first_class, np.log(rate) / _RATE_BAND]
        keys += [np.log(experience + 0.02) / _EXPERIENCE_BAND, 3 * np.arcsinh(evidence / 2) + 0.5]
        keys = [key if key.dtype.kind == "i" else np.floor(key).astype(np.int64) for key in keys]
        least = np.array([[key.min()] for key in keys])
        keys = [key - low for key, low in zip(keys, least[:, 0], strict=True)]
        sizes = [key.max() + 1 for key in keys]
        group, distinct_keys = pd.factorize(np.ravel_multi_index(keys, sizes))
        premium, years = weight * base, history.years[:, 0]
        means = (rate, dispersion, experience, evidence)
        sums = {name: premium * values for name, values in zip(MEANS, means, strict=True)}
        sums |= {"premium": premium, "square": premium * base, "policies": weight}
        sums |= {"years": weight * years}
        sums |= {"expected": weight * rate * years, "claims": weight * history.claims[:, 0]}
        columns = dict(zip(_KEYS, np.unravel_index(distinct_keys, sizes) + least, strict=True))
        self._groups.append(
            pd.DataFrame(columns | {k: np.bincount(group, v) for k, v in sums.items()})
        )

    def table(self, courses: list[Course], years: int, level: float) -> pd.DataFrame:
        """Return the income of each course in each year after the renewal's, without any cap."""
        if not self._has_variance:
            raise InputError("Under this fit the risk has no variance.")
        groups = pd.concat(self._groups).groupby(_KEYS).sum().reset_index()
        groups = groups[groups["premium"] > 0].reset_index(drop=True)
        groups[MEANS] = groups[MEANS].div(groups["premium"], axis=0)
        outcome, rows = self.fit.response.family.outcome, []
        draws = _parameter_draws(self.fit)
        is_drifting = (draws[2] < 1).any()
        risks = Risks(groups, draws, self.rules, outcome, self.fit.seed)
        for course in courses:
            moves, _, mixing = course.rules.columns(course.kinds)
            counts = (moves if mixing is None else mixing).shape[1]
            chances = np.exp(log_column_chances(outcome, np.exp(LOG_RISKS), counts, mixing))
            assert course.rules.premiums is not None
            ahead = _moments_ahead(moves, chances, course.rules.premiums / 100)
            shares = kind_shares(course.kinds, course.rules.all_kinds, course.name)
            drifting = risks.drifting(course.rules, course.states, shares)
            for year, moments in zip(range(2, years + 1), ahead, strict=False):
                incomes, chance = risks.income(moments, course.states, year - 1)
                income, error = next(drifting) if is_drifting else (incomes[0], 0.0)
                reach = special.ndtri((1 + level) / 2) * np.sqrt(incomes[1:].var() + chance + error)
                rows.append((course.name, year, income, income - reach, income + reach))
        return pd.DataFrame(rows, columns=["rules", "year", "income", "lower", "upper"])


def _belief(model: Family, history: History) -> Array:
    """Return four statistics of each policy's risk, shaped (4, policy).

    They are the a priori rate, the prior's dispersion, and the posterior mean and variance of the
    relative risk.
    """
    with np.errstate(all="ignore"):
        rate, dispersion = _prior(model)
        mean, square = (model.moment(order, history) / rate**order for order in (1, 2))
        variance = np.maximum(square - mean**2, _LEAST_DISPERSION * mean**2)
    return np.array(np.broadcast_arrays(rate, dispersion, mean, variance))[..., 0]


def _prior(model: Family) -> tuple[Array, Array]:
    rate, is_finite = model.prior_mean(), model.moment_condition(2, NEWCOMER)[0]
    with np.errstate(all="ignore"):
        square = np.where(is_finite, model.moment(2, NEWCOMER), np.nan)
    return rate, np.maximum(square / rate**2 - 1, _LEAST_DISPERSION)


def _parameter_draws(fit: Fit) -> Array:
    """Return the rate, the dispersion and the ageing of each draw, shaped (3, draw).

    The first column is the estimate. Rates and dispersions are multiples of their estimates.
    """
    bands = bands_of(draws_of(fit), whole_portfolio=True)
    rows = np.r_[0, 1 + evenly_spaced(bands[0].model.rows - 1, _DRAWS)]
    weighted_priors = [
        band.weight * np.hstack(np.broadcast_arrays(*_prior(band.model.take(rows))))
        for band in bands
    ]
    totals, model = np.sum(weighted_priors, axis=0), bands[0].model.take(rows)
    ageing = np.broadcast_to(model.autocorrelation, len(rows))
    return np.column_stack([totals / totals[0], ageing])[np.isfinite(totals).all(axis=1)].T


def _moments_ahead(moves: Array, chances: Array, scale: Array) -> Iterator[Array]:
    """Yield the relativity's first two moments one year ahead, two years ahead and so on.

    Each array is shaped (2, state, risk).
    """
    moments = np.array([scale, scale**2])[..., None] + 0 * LOG_RISKS
    while True:
        before, moments = moments, np.zeros(moments.shape)
        for targets, chance in zip(moves.T, chances, strict=True):
            moments += before[:, targets] * chance
        yield moments
