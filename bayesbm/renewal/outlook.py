"""The income of the years to come, from the classes that the book is in.

A policy's relative risk is a gamma with the mean and the variance that the fit gives it after its
history. The class in which it was first seen shifts that, by what the claims of that class show.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse, special

from bayesbm.errors import InputError
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.base import Family
from bayesbm.families.history import NEWCOMER, History
from bayesbm.fitting.draws import draws_of
from bayesbm.fitting.fit import Fit
from bayesbm.numerics import Array, blocks, evenly_spaced
from bayesbm.renewal.replay import Moves
from bayesbm.scales.ladder import log_column_chances
from bayesbm.scales.population import bands_of
from bayesbm.scales.rulebook import Rulebook

_DRAWS, _GAUSS_NODES = 200, 16
_LOG_RISKS = np.linspace(np.log(1e-4), np.log(300), 600)
# The widths, in the log, within which policies are taken together; and that of a shape.
_RATE_BAND, _EXPERIENCE_BAND, _MEAN_BAND, _SHAPE_BAND = 0.15, 0.5, 0.25, 0.01
_LEAST_DISPERSION = 1e-6
_KEYS = ["state", "first_class", "rate_band", "experience_band", "claims_band"]
_MEANS = ["rate", "dispersion", "experience", "evidence"]


@dataclass(frozen=True)
class Course:
    """Rules to follow the book through."""

    name: str
    rules: Rulebook
    # The state in them, for each state in which the renewal leaves a policy under its own.
    states: Array
    kinds: dict[str, float]


@dataclass
class Outlook:
    fit: Fit
    _groups: list[pd.DataFrame] = field(default_factory=list)
    _has_variance: bool = True

    def add(
        self, model: Family, history: History, moves: Moves, weight: Array, base: Array
    ) -> None:
        parts = [_belief(model.take(rows), history[rows]) for rows in blocks(len(history), 100)]
        rate, dispersion, mean, variance = np.hstack(parts)
        if not np.isfinite(dispersion + variance).all():
            self._has_variance = False
            return
        # As if a gamma prior had seen `evidence` claims where it expected `experience`.
        experience = np.maximum(mean / variance - 1 / dispersion, 0)
        evidence = mean * (experience + 1 / dispersion) - 1 / dispersion
        keys = [moves.after, moves.first_class, np.log(rate) / _RATE_BAND]
        keys += [np.log(experience + 0.02) / _EXPERIENCE_BAND, 3 * np.arcsinh(evidence / 2) + 0.5]
        keys = [own if own.dtype.kind == "i" else np.floor(own).astype(np.int64) for own in keys]
        least = np.array([[own.min()] for own in keys])
        keys = [own - low for own, low in zip(keys, least[:, 0], strict=True)]
        sizes = [own.max() + 1 for own in keys]
        group, found = pd.factorize(np.ravel_multi_index(keys, sizes))
        premium, years = weight * base, history.years[:, 0]
        means = (rate, dispersion, experience, evidence)
        sums = {name: premium * own for name, own in zip(_MEANS, means, strict=True)}
        sums |= {"premium": premium, "square": premium * base, "years": premium * years}
        sums |= {"expected": weight * rate * years, "claims": weight * history.claims[:, 0]}
        columns = dict(zip(_KEYS, np.unravel_index(found, sizes) + least, strict=True))
        self._groups.append(
            pd.DataFrame(columns | {k: np.bincount(group, v) for k, v in sums.items()})
        )

    def table(self, courses: list[Course], years: int, level: float) -> pd.DataFrame:
        """For each course and each year after the renewal's, without any cap on increases."""
        if not self._has_variance:
            raise InputError("Under this fit the risk has no variance.")
        groups = pd.concat(self._groups).groupby(_KEYS).sum().reset_index()
        groups = groups[groups["premium"] > 0].reset_index(drop=True)
        groups[_MEANS] = groups[_MEANS].div(groups["premium"], axis=0)
        rng = np.random.default_rng(self.fit.seed)
        risks, rows = _Risks(groups, _parameter_draws(self.fit), rng), []
        outcome = self.fit.structure.family.outcome
        for course in courses:
            moves, _, mixing = course.rules.columns(course.kinds)
            counts = (moves if mixing is None else mixing).shape[1]
            chances = np.exp(log_column_chances(outcome, np.exp(_LOG_RISKS), counts, mixing))
            assert course.rules.premiums is not None
            ahead = _moments_ahead(moves, chances, course.rules.premiums / 100)
            for year, moments in zip(range(2, years + 1), ahead, strict=False):
                income, variance = risks.income(moments, course.states, year - 1)
                reach = special.ndtri((1 + level) / 2) * np.sqrt(income[1:].var() + variance)
                rows.append((course.name, year, income[0], income[0] - reach, income[0] + reach))
        return pd.DataFrame(rows, columns=["rules", "year", "income", "lower", "upper"])


def _belief(model: Family, history: History) -> Array:
    """The a priori rate and the prior's dispersion; the relative risk's mean and its variance."""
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
    """Multiples of the estimate's rates and dispersions, and the ageing. The estimate is first."""
    bands = bands_of(draws_of(fit), whole_portfolio=True)
    rows = np.r_[0, 1 + evenly_spaced(bands[0].model.rows - 1, _DRAWS)]
    each = [
        band.weight * np.hstack(np.broadcast_arrays(*_prior(band.model.take(rows))))
        for band in bands
    ]
    totals, model = np.sum(each, axis=0), bands[0].model.take(rows)
    kept = np.ravel(model.ageing) if isinstance(model, AgeingGamma) else np.ones(len(rows))
    return np.column_stack([totals / totals[0], kept])[np.isfinite(totals).all(axis=1)].T


def _class_effects(
    groups: pd.DataFrame, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each group's class's claims over the a priori ones, by credibility, and their mean square.

    The first row is the estimate, and the others are draws.
    """
    own = groups.groupby("first_class")[["claims", "expected"]].sum()
    claims, expected = own.to_numpy().T
    between = 0.0
    if len(own) > 1 and claims.any():
        level = claims.sum() / expected.sum()
        expected = np.maximum(level * expected, 1e-9)
        inflation = 1 + np.average(
            groups["dispersion"] * groups["experience"], weights=groups["premium"]
        )
        claims, expected = claims / inflation, expected / inflation
        spread = expected.sum() - (expected**2).sum() / expected.sum()
        between = (((claims - expected) ** 2 / expected).sum() - (len(own) - 1)) / max(spread, 1e-9)
    if between <= 0:
        return np.ones((count, len(groups))), np.ones((count, 1))
    shapes = np.vstack(
        [claims + 1 / between, rng.gamma(claims + 1 / between, size=(count - 1, len(own)))]
    )
    effects, shares = shapes / (expected + 1 / between), expected / expected.sum()
    effects /= (effects @ shares)[:, None]
    return effects[:, own.index.get_indexer(groups["first_class"])], (effects**2 @ shares)[:, None]


class _Risks:
    """Policies by state and by their mean risk (across), for the estimate and each draw (down)."""

    def __init__(self, groups: pd.DataFrame, draws: Array, rng: np.random.Generator) -> None:
        level, spread, self.kept = draws[..., None]
        rate, dispersion, experience, evidence = groups[_MEANS].to_numpy().T
        effects, square = _class_effects(groups, len(level), rng)
        # What the class showed has aged since the middle of the years that were seen.
        faded = self.kept ** ((groups["years"].sum() / groups["premium"].sum() + 1) / 2)
        effects, square = 1 + faded * (effects - 1), 1 + faded**2 * (square - 1)
        rate, dispersion = level * rate, spread * dispersion
        # As if each class stood for some claims in years that all have had.
        scale = np.clip(dispersion - (square - 1), dispersion / 20, dispersion)
        shape = np.maximum(effects / scale + evidence, 0.01 / scale)
        mean = rate * shape / (1 / scale + level * experience)
        keys = np.column_stack([groups["state"], np.log(mean[0]) // _MEAN_BAND])
        keys, group = np.unique(keys, axis=0, return_inverse=True)
        premium, self.states = groups["premium"].to_numpy(), keys[:, 0].astype(int)
        self.premium = np.bincount(group.ravel(), premium)
        self.square = np.bincount(group.ravel(), groups["square"])
        shares = premium / self.premium[group.ravel()]
        merging = sparse.csr_array((shares, (np.arange(len(groups)), group.ravel())))
        self.rate, self.mean = rate @ merging, mean @ merging
        self.variance = (mean**2 * (1 + 1 / shape)) @ merging - self.mean**2
        self.prior_variance = (rate**2 * dispersion) @ merging

    def _over(self, years: int) -> tuple[Array, Array]:
        """The mean and the variance of the risk, on average over so many years."""
        each = np.arange(years)
        kept = self.kept[..., None] ** np.abs(each[:, None] - each)
        stale = (self.kept**each).mean(axis=1, keepdims=True)
        renewed = kept.mean(axis=(1, 2))[:, None] - stale**2
        mean = self.rate + stale * (self.mean - self.rate)
        return mean, stale**2 * self.variance + renewed * self.prior_variance

    def income(self, moments: Array, states: Array, years: int) -> tuple[Array, float]:
        """Its mean under each draw, and its variance by chance under the estimate."""
        mean, variance = self._over(years)
        logs = np.clip(2 * np.log(mean) - np.log(np.maximum(variance, 1e-300)), -6, 12)
        used, at = np.unique(np.round(logs / _SHAPE_BAND), return_inverse=True)
        nodes, weights = np.array([_gamma_rule(own) for own in used.tolist()]).swapaxes(0, 1)
        at, start = at.reshape(logs.shape), states[self.states, None] * len(_LOG_RISKS)

        def averaged(values: Array, rows: slice) -> Array:
            places = np.log(mean[rows, :, None]) + nodes[at[rows]] - _LOG_RISKS[0]
            places = np.clip(places / (_LOG_RISKS[1] - _LOG_RISKS[0]), 0, len(_LOG_RISKS) - 1.001)
            below = places.astype(int)
            low, high = values.take(start + below), values.take(start + below + 1)
            return ((low + (places - below) * (high - low)) * weights[at[rows]]).sum(axis=-1)

        parts = blocks(len(mean), len(self.states) * _GAUSS_NODES)
        first = np.vstack([averaged(moments[0], rows) for rows in parts])
        spread = np.maximum(averaged(moments[1], slice(1))[0] - first[0] ** 2, 0)
        return first @ self.premium, float(spread @ self.square)


@cache
def _gamma_rule(steps: float) -> tuple[Array, Array]:
    """The logs of the Gauss nodes of a gamma with mean 1, and their weights."""
    shape, order = np.exp(steps * _SHAPE_BAND), np.arange(_GAUSS_NODES)
    links = np.sqrt(order[1:] * (order[1:] + shape - 1))
    nodes, vectors = np.linalg.eigh(np.diag(2 * order + shape) + np.diag(links, -1))
    return np.log(nodes / shape), vectors[0] ** 2


def _moments_ahead(moves: Array, chances: Array, scale: Array) -> Iterator[Array]:
    """A year on, two years on and so on: the relativity's two moments, by state and risk."""
    moments = np.array([scale, scale**2])[..., None] + 0 * _LOG_RISKS
    while True:
        before, moments = moments, np.zeros(moments.shape)
        for targets, chance in zip(moves.T, chances, strict=True):
            moments += before[:, targets] * chance
        yield moments
