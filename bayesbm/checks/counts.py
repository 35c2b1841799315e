"""Whether a fit reproduces the claim counts that it was fitted to."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm import limits
from bayesbm.checks.leaving import WHOLE_YEAR, Leaving
from bayesbm.checks.misses import MATERIAL, reach_of_chance
from bayesbm.errors import InputError
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import panels
from bayesbm.numerics import CACHED_ELEMENTS, Array, blocks, evenly_spaced
from bayesbm.parallel import in_parallel
from bayesbm.progress import working
from bayesbm.result import Result

_REPLICATES = 400
_MOST_CELLS = 16
# Counts beyond the last cell that are summed, where its probability is not one minus the rest.
_TAIL_COUNTS = 8


@dataclass(repr=False, eq=False, kw_only=True)
class PredictiveCheck(Result):
    # What the rows count: "policies" or "policy-years".
    unit: str

    def worst_miss(self) -> pd.Series | None:
        """Return the row that is furthest out, of those that miss clearly and materially."""
        observed, expected = self.frame["observed"], self.frame["expected"]
        errors = 2 * (np.sqrt(observed) - np.sqrt(expected)).abs()
        is_material = (observed - expected).abs() > MATERIAL * expected
        misses = errors[is_material & (errors > reach_of_chance(len(errors)))]
        return self.frame.loc[misses.idxmax()] if self.warnings and len(misses) else None


def predictive_check(fit: Fit) -> PredictiveCheck:
    """Observed against expected numbers of policies by claims, with a predictive p-value.

    Where claims end the cover or make policies leave, a policy's time insured is not independent of
    its claims. The rows then count policy-years, each predicted from its policy's earlier years.

    Parameters
    ----------
    fit : Fit
        A fit of claim counts.

    Returns
    -------
    Result
        One row a count, with ``observed``, ``expected``, and the 95% band of replicates as
        ``lower`` and ``upper``. It has a warning if the p-value is below 0.02.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=3), policies=5000)
    >>> len(bm.predictive_check(bm.fit(book, "poisson", method="ml")).warnings)
    1
    """
    if not fit.response.is_frequency:
        raise InputError(f"This check is of claim counts, and {fit.response.title} is of sizes.")
    leaving = Leaving.of(fit)
    if leaving.matters:
        unit, (observed, expected, simulated) = "policy-years", _by_year(fit, leaving)
    else:
        unit, (observed, expected, simulated) = "policies", _by_policy(fit)
    top = len(observed) - 1
    frame = pd.DataFrame(
        {
            "claims": [*map(str, range(top)), f"{top}+"],
            "observed": observed.round().astype(np.int64),
            "expected": expected[0] if fit.is_point else expected.mean(axis=0),
        }
    )
    frame["lower"], frame["upper"] = np.quantile(simulated, [0.025, 0.975], axis=0)

    def discrepancy(counts: Array) -> Array:
        return ((np.sqrt(counts) - np.sqrt(expected)) ** 2).sum(axis=1)

    p_value = float(np.mean(discrepancy(simulated) >= discrepancy(observed)))
    outside = frame["claims"][(observed < frame["lower"]) | (observed > frame["upper"])]
    fits = p_value >= 0.02
    verdict = (
        f"The model {'reproduces' if fits else 'does not reproduce'} the observed claim counts "
        f"(predictive p = {p_value:.2f})."
    )
    if len(outside):
        verdict += f" Outside the 95% band: {unit} with {', '.join(outside)} claims."
    if leaving.ending_share:
        verdict += " As some claims end the cover, only whole years are counted."
    warnings = [] if fits else [verdict]
    title = f"Observed and expected {unit}"
    return PredictiveCheck(title, frame, notes=[verdict], warnings=warnings, unit=unit)


def _by_year(fit: Fit, leaving: Leaving) -> tuple[Array, Array, Array]:
    """Return the observed, expected and simulated numbers of policy-years by claim count.

    The shapes are (count,), (1, count) and (replicate, count). If claims can end the cover, only
    whole years are counted. No claim in such a year ended the cover, so a year with k claims is
    rarer by the factor (1 − `leaving.ending_share`)ᵏ.
    """
    yearly = fit.portfolio.yearly
    # An ending in a year's last days leaves it whole.
    ending_share = leaving.ending_share * min(WHOLE_YEAR, 1 - leaving.exit_step)
    top = int(np.clip(yearly.parts["claims"].max(), 1, _MOST_CELLS))
    observed, expected = np.zeros((2, top + 1))
    counts = np.arange(top + (_TAIL_COUNTS if ending_share else 0))
    for panel in panels(fit.response, fit.centre, yearly):
        shares = fit.portfolio.reported_shares(yearly.year[0] + np.arange(len(panel.claims)))
        for year, exposure in enumerate(panel.exposure):
            is_counted = exposure >= WHOLE_YEAR * shares[year] if ending_share else exposure > 0
            policies, claims = panel.weights[is_counted], panel.claims[year, is_counted]
            chances = panel.take(is_counted).count_probabilities(year, counts)
            if ending_share:
                chances *= (1 - ending_share) ** counts[:, None]
                chances /= np.maximum(chances.sum(axis=0), 1e-300)
            below = chances[:top] @ policies
            expected += [*below, max(policies.sum() - below.sum(), 0)]
            observed += np.bincount(np.minimum(claims, top), policies, top + 1)
    total, rng = round(observed.sum()), np.random.default_rng(fit.seed)
    proportions = expected / expected.sum() if total else np.eye(top + 1)[0]
    return observed, expected[None], rng.multinomial(total, proportions, _REPLICATES)


def _by_policy(fit: Fit) -> tuple[Array, Array, Array]:
    """Return the observed, expected and simulated numbers of policies by total claim count.

    The first is shaped (count,), and the other two (draw, count).
    """
    likelihood = fit.density.of_counts
    weights, claims = likelihood.weights, likelihood.history.claims
    top = int(min(claims.max(), _MOST_CELLS, *claims[likelihood.is_open]))
    replicates = _REPLICATES if len(weights) < 5000 else _REPLICATES // 4
    vectors = fit.draws[evenly_spaced(len(fit.draws), replicates)]
    expected, simulated = np.zeros((2, len(vectors), top + 1))

    def replicate(batch: slice) -> int:
        rng = np.random.default_rng([fit.seed, batch.start])
        if fit.response.risk.is_timed:
            simulated[batch] = [_aged_counts(fit, vector, top, rng) for vector in vectors[batch]]
            return batch.stop
        model, history = likelihood.model_and_history(vectors[batch])
        shares = np.zeros((len(vectors[batch]), len(weights), top + 1))
        for count in range(top):
            cells = History(history.years, np.full(len(weights), count), history.amount)
            shares[..., count] = np.exp(model.log_marginal(cells))
        shares[..., top] = np.maximum(1 - shares.sum(axis=-1), 0)
        shares /= shares.sum(axis=-1, keepdims=True)
        expected[batch] = weights @ shares
        simulated[batch] = rng.multinomial(weights.astype(np.int64), shares).sum(axis=1)
        return batch.stop

    with working("Simulating the portfolio", len(vectors)) as report:
        for done in in_parallel(replicate, blocks(len(vectors), len(weights), CACHED_ELEMENTS)):
            report(done)
    if fit.response.risk.is_timed:
        # A total over the years then has no law in closed form.
        expected[:] = simulated.mean(axis=0)
    return np.bincount(np.minimum(claims, top), weights, top + 1), expected, simulated


def _aged_counts(fit: Fit, vector: Array, top: int, rng: np.random.Generator) -> Array:
    """Simulate the book once, and return the number of policies with each total of claims."""
    policies_by_total, portfolio = np.zeros(top + 1), fit.portfolio
    limits.enforce("Simulated policies", portfolio.policies, limits.SIMULATED_ROWS)
    for panel in panels(fit.response, vector, portfolio.yearly):
        prior, years = panel.prior, len(panel.expected)
        history_of_policy = np.arange(len(panel.weights)).repeat(
            panel.weights.round().astype(np.int64)
        )
        for batch in blocks(len(history_of_policy), years):
            model, expected = (
                prior.take(history_of_policy[batch]),
                panel.expected[:, history_of_policy[batch]].T,
            )
            totals = model.simulate(rng, expected, np.ones((1, years)))[1].sum(axis=1)
            policies_by_total += np.bincount(np.minimum(totals, top).astype(int), minlength=top + 1)
    return policies_by_total
