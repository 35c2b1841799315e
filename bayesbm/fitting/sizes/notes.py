"""How a size fit makes a claim's price, in words, and what other caps would make of it."""

import numpy as np
import pandas as pd

from bayesbm.display import format_number
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.sizes.balancing import ClaimPrices, ExpectedClaims, balance_of
from bayesbm.fitting.sizes.choice import SizeChoice
from bayesbm.model.likelihoods.sizes import size_likelihood
from bayesbm.numerics import difference


def _above(choice: SizeChoice, cap: float) -> tuple[float, float]:
    """Return the shares of the observations and of the book's cost that lie above a cap."""
    seen, entries = choice.likelihood.observations, choice.entries
    beyond = seen.excess - seen.capped(cap - choice.likelihood.risk.basis.threshold)
    cost = entries["policies"] @ entries["cost"]
    return seen.total(beyond > 1e-12 * seen.excess) / seen.count, seen.total(beyond) / cost


def cost_notes(choice: SizeChoice, fit: Fit, is_cap_chosen: bool) -> list[str]:
    risk, entries, money = fit.response.size_risk, choice.entries, fit.money
    basis, balance, notes = risk.basis, risk.balance, list(choice.notes)
    if persistence := choice.likelihood.risk.persistence(fit.centre).item():
        notes.append(
            f"One claim's amount has a credibility of {persistence / (1 + persistence):.1%}."
        )
    if basis.inflation:
        notes.append(f"Amounts are in {money}, at {basis.inflation:.2%} a year.")
    else:
        notes.append(f"No inflation is allowed for, so amounts are in {money}.")
    if basis.deductible:
        notes.append(f"A deductible of {basis.deductible:,g} is taken off each claim.")
    if basis.threshold:
        notes.append(f"Sizes are modelled above the threshold of {basis.threshold:,g}.")
    source = ", as chosen from the data" if is_cap_chosen else ""
    if np.isfinite(basis.cap):
        observations, cost = _above(choice, basis.cap)
        notes.append(
            f"Large losses are capped at {format_number(basis.cap)} a claim{source}, and a total "
            f"of n claims at n times that. The cap cuts {observations:.1%} of the amounts; "
            f"{cost:.1%} of the cost lies above it, and is spread over all premiums in proportion."
        )
    else:
        notes.append(f"Large losses are not capped{source}, so 0% of the cost is spread.")
    weights, costs = entries["policies"], entries["cost"]
    if nil := weights @ (entries["claims"] * (costs <= 0)):
        notes.append(
            f"Nil claims: {nil:,.0f}. They count as claims, and lower the mean cost of all."
        )
    if risk.paid_log_odds:
        base, *others = risk.paid_log_odds
        terms = ", ".join(
            f"{n} {odds:.6g}" for n, odds in zip(fit.response.rating.labels, others, strict=True)
        )
        notes.append(
            f"The log odds that a claim costs something are {base:.6g} at the base levels, with "
            f"the coefficients {terms}. The loading follows that share."
        )
    if recovered := -(weights @ costs.clip(upper=0)):
        notes.append(f"Negative amounts of {format_number(recovered)} come off all premiums.")
    floor = f"{balance.floor:.6g} + " if balance.floor else ""
    notes.append(
        f"The mean capped claim is {balance.collective:.6g} × the modelled mean. A claim is priced "
        f"at {floor}{balance.loading:.6g} × that, at which net premiums add up to the book's cost "
        f"of {format_number(float(weights @ costs))}."
    )
    notes.append(
        "The rows shape and scale restate the credibility and the base levels' price of a claim as "
        "an Exponential–InverseGamma's. A shape of a million means no credibility."
    )
    return notes


def large_loss_table(choice: SizeChoice, claims: ExpectedClaims) -> pd.DataFrame:
    """Return a row for each large-loss cap that was tried, with its effect on the premiums.

    Changes are measured from the premiums under the chosen cap. Every cap has its own loading, so
    the book's total premium is the same under all of them.
    """
    premiums, rows, cap = [], [], choice.likelihood.risk.basis.cap
    chosen = [
        alternative.response.size_risk.basis.cap for alternative in choice.alternatives
    ].index(cap)
    for alternative in choice.alternatives:
        sizes, vector = (
            size_likelihood(alternative.response, choice.likelihood.observations),
            alternative.mode.vector,
        )
        balance = balance_of(sizes, vector, choice.entries, claims)
        prices = ClaimPrices.of(sizes, vector, balance, len(claims.policies))
        premiums.append(prices.premiums(claims))
        scores = (
            alternative.cost_deviance,
            choice.alternatives[chosen].cost_deviance,
            alternative.weights,
        )
        tried = alternative.response.size_risk.basis.cap
        rows.append(
            (tried, tried == cap, *_above(choice, tried), balance.loading, *difference(*scores))
        )
    columns = ["large_loss", "chosen", "amounts_above", "cost_above", "loading"]
    table = pd.DataFrame(rows, columns=[*columns, "deviance_diff", "deviance_se"])
    used = premiums[chosen]
    is_priced = used > 0
    changes = (np.array(premiums)[:, is_priced] / used[is_priced] - 1).round(6)
    income = (claims.policies * used)[is_priced]
    return table.assign(
        mean_change=np.abs(changes) @ income / income.sum(),
        largest_fall=changes.min(axis=1),
        largest_rise=changes.max(axis=1),
    )
