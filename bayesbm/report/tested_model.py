"""How the model of a backtest differs from the one that the report delivers."""

import numpy as np

from bayesbm.display import as_change
from bayesbm.families.history import History
from bayesbm.fitting.fit import Fit
from bayesbm.report.contents import Contents
from bayesbm.validation.backtest_summary import Backtest

# Premiums that differ by more than this share come from models that are far apart.
_FAR = 0.15


def what_was_tested(backtest: Backtest, contents: Contents) -> str:
    """Return caveats to append to the backtest's finding, on what the backtest did not test.

    The text is empty if the table's own model and premiums were tested.
    """
    text, charge, contest = "", contents.own_charge, backtest.contest
    if contest.is_present_tariff and not contest.has_pasts:
        text += " No policy had an earlier year, so that says nothing of the bonus-malus."
    if contest.lacks_costs:
        text += " Those premiums seem to be money, and only numbers of claims could be compared."
    if contents.fit and (differences := _differences(backtest.tested, contents.fit)):
        text += (
            " The model that was tried, fitted to the earlier years, is far from the table's, so "
            f"this says little of the table: {'; '.join(differences)}."
        )
    elif contents.fit and backtest.chosen != contents.fit.family:
        text += " The model that was tried, chosen on the earlier years, is not quite the table's."
    if charge and not charge.is_net:
        text += " It was tried without your loading or target."
    return text


def _differences(tested: Fit, delivered: Fit) -> list[str]:
    differences = []
    tried, charged = _after_one_claim(tested), _after_one_claim(delivered)
    if abs(np.log(tried / charged)) > _FAR:
        differences.append(
            f"a claim changes its premium by {as_change(tried - 1, 0)}, and the table's by "
            f"{as_change(charged - 1, 0)}"
        )
    if (gap := _tariff_gap(tested, delivered)) > _FAR:
        differences.append(f"their premiums for new policies typically differ by {gap:.0%}")
    if tested.severity and tested.prices_by_amounts != delivered.prices_by_amounts:
        differences.append("a policy's own amounts count in only one of them")
    return differences


def _after_one_claim(fit: Fit) -> float:
    """Return the frequency after a first year with one claim, over a newcomer's."""
    response, exposure = fit.response, fit.portfolio.by_segment("exposure")
    rate = np.average(np.exp(response.log_levels(fit.centre)), weights=exposure)
    newcomer, claimant = np.ravel(
        response.risk.family_at(fit.centre, rate).moment(1, History.of([0, 1], [0, 1]))
    )
    return float(claimant / newcomer)


def _tariff_gap(tested: Fit, delivered: Fit) -> float:
    """Return the standard deviation of the log ratio of two fits' premiums for newcomers."""
    segments = tested.portfolio.segments
    if not segments.columns.equals(delivered.portfolio.segments.columns):
        return 0.0
    pairs = [(tested, delivered)]
    if tested.severity and delivered.severity:
        pairs.append((tested.severity, delivered.severity))
    gaps = sum(
        first.response.log_levels_of(first.centre, segments)
        - second.response.log_levels_of(second.centre, segments)
        for first, second in pairs
    )
    weights = tested.portfolio.by_segment("exposure")
    return float(np.sqrt(np.cov(gaps + 0 * weights, aweights=weights, ddof=0)))
