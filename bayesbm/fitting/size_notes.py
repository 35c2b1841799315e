"""How a size fit makes a claim's price, in words, and what other caps would make of it."""

import numpy as np
import pandas as pd

from bayesbm.display import format_number
from bayesbm.fitting.balancing import ClaimPrices, ExpectedClaims, balance_of
from bayesbm.fitting.held_out_sizes import difference
from bayesbm.fitting.size_choice import SizeChoice
from bayesbm.model.size_likelihood import SizeLikelihood
from bayesbm.numerics import Array


def _above(choice: SizeChoice, cap: float) -> tuple[float, float]:
    """The shares of the observations and of the book's cost that lie above a cap."""
    seen, entries = choice.seen, choice.entries
    beyond = seen.excess - seen.capped(cap - choice.structure.basis.threshold)
    cost = entries["policies"] @ entries["cost"]
    return seen.total(beyond > 1e-12 * seen.excess) / seen.count, seen.total(beyond) / cost


def cost_notes(choice: SizeChoice, vector: Array, is_cap_chosen: bool, money: str) -> list[str]:
    structure, entries = choice.structure, choice.entries
    basis, balance, found = structure.basis, structure.balance, list(choice.notes)
    if structure.lasting:
        persistence = structure.persistence(vector).item()
        found.append(
            f"One claim's amount has a credibility of {persistence / (1 + persistence):.1%}."
        )
    if basis.inflation:
        found.append(f"Amounts are in {money}, at {basis.inflation:.2%} a year.")
    else:
        found.append(f"No inflation is allowed for, so amounts are in {money}.")
    if basis.deductible:
        found.append(f"A deductible of {basis.deductible:,g} is taken off each claim.")
    if basis.threshold:
        found.append(f"Sizes are modelled above the threshold of {basis.threshold:,g}.")
    source = ", as chosen from the data" if is_cap_chosen else ""
    if np.isfinite(basis.cap):
        observations, cost = _above(choice, basis.cap)
        found.append(
            f"Large losses are capped at {format_number(basis.cap)} a claim{source}, and a total "
            f"of n claims at n times that. The cap cuts {observations:.1%} of the amounts; "
            f"{cost:.1%} of the cost lies above it, and is spread over all premiums in proportion."
        )
    else:
        found.append(f"Large losses are not capped{source}, so 0% of the cost is spread.")
    weights, costs = entries["policies"], entries["cost"]
    if nil := weights @ (entries["claims"] * (costs <= 0)):
        found.append(
            f"Nil claims: {nil:,.0f}. They count as claims, and lower the mean cost of all."
        )
    if structure.paid_log_odds:
        base, *others = structure.paid_log_odds
        terms = ", ".join(
            f"{n} {own:.6g}" for n, own in zip(structure.rating.names, others, strict=True)
        )
        found.append(
            f"The log odds that a claim costs something are {base:.6g} at the base levels, with "
            f"the coefficients {terms}. The loading follows that share."
        )
    if recovered := -(weights @ costs.clip(upper=0)):
        found.append(f"Negative amounts of {format_number(recovered)} come off all premiums.")
    floor = f"{balance.floor:.6g} + " if balance.floor else ""
    found.append(
        f"The mean capped claim is {balance.collective:.6g} × the modelled mean. A claim is priced "
        f"at {floor}{balance.loading:.6g} × that, at which net premiums add up to the book's cost "
        f"of {format_number(float(weights @ costs))}."
    )
    found.append(
        "The rows shape and scale restate the credibility and the base levels' price of a claim as "
        "an Exponential–InverseGamma's. A shape of a million means no credibility."
    )
    return found


def large_loss_table(choice: SizeChoice, claims: ExpectedClaims) -> pd.DataFrame:
    """One row a cap. Premiums add up to the cost under each, so they change by redistribution."""
    premiums, rows, cap = [], [], choice.structure.basis.cap
    chosen = [own.structure.basis.cap for own in choice.alternatives].index(cap)
    for own in choice.alternatives:
        sizes, vector = SizeLikelihood(own.structure, choice.seen), own.mode.vector
        balance = balance_of(sizes, vector, choice.entries, claims)
        prices = ClaimPrices.of(sizes, vector, balance, len(claims.policies))
        premiums.append(prices.premiums(claims))
        scores = (own.cost_deviance, choice.alternatives[chosen].cost_deviance, own.weights)
        tried = own.structure.basis.cap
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
