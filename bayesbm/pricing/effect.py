"""Who would pay more or less next year if a fitted book were priced by its claims."""

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.book import open_book
from bayesbm.portfolio.in_force import doubts_about_leavers
from bayesbm.portfolio.sources import Source
from bayesbm.pricing import experience
from bayesbm.pricing.price import pricer_of_any_rows
from bayesbm.pricing.pricer import Pricer, weights_in_force
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.progress import announce
from bayesbm.result import Result

_COUNTS = ("0", "1", "2", "3+")
_TRACE = 1e-9


@dataclass(repr=False, eq=False, kw_only=True)
class Effect(Result):
    """A book's premiums for next year, summed by the policies' number of past claims.

    There is one row for each number, and a last one for all the policies in force. Its only warning
    is that too few policies seem to be in force.
    """

    is_in_money: bool


def effect_on(
    fit: Fit, data: Source, rule: PremiumRule, size_rule: PremiumRule, options: dict[str, object]
) -> Effect:
    """Price the book as `price` does, and sum it by past claims.

    `options` say how to read the data.
    """
    announce("Pricing the book")
    options = options if fit.severity else options | {"amount": "none"}
    with open_book(data, experience.options_like_fit(fit, options)) as book:
        pricer = pricer_of_any_rows(fit, book, "base", True)[0]
        pricer = replace(pricer, rule=rule, size_rule=size_rule)
        sums = reduce(operator.add, (_sums(pricer, batch) for batch in pricer.policies(book)))
        doubts = doubts_about_leavers(book, pricer.used.policies, pricer.in_force)
    result = _result(sums, round(pricer.used.policies), rule, bool(fit.severity))
    result.warnings += doubts
    if fit.severity:
        result.notes.append(f"Sums are in {fit.money}.")
    if fit.severity and not size_rule.is_net:
        result.notes.append(f"Claim sizes are priced with {size_rule}.")
    if fit.portfolio.histories["is_open"].any():
        result.notes.append("An open count, such as 8+, is priced at its least.")
    return result


def _sums(pricer: Pricer, batch: pa.RecordBatch) -> pd.DataFrame:
    prices, weights = pricer.prices(batch), weights_in_force(batch)
    change = prices["premium"] - prices["base_rate"]
    is_more, is_less = prices["relativity"] > 100 + _TRACE, prices["relativity"] < 100 - _TRACE
    columns = {"policies": 1, "pay_less": is_less, "pay_more": is_more}
    columns |= {"base_premium": prices["base_rate"], "premium": prices["premium"]}
    columns |= {"bonuses": -change * is_less, "maluses": change * is_more}
    group = np.minimum(prices["claims"], len(_COUNTS) - 1)
    return pd.DataFrame(
        {n: np.bincount(group, weights * v, len(_COUNTS)) for n, v in columns.items()}
    )


def _result(sums: pd.DataFrame, priced: int, rule: PremiumRule, is_in_money: bool) -> Effect:
    frame = pd.concat([sums, sums.sum().to_frame().T], ignore_index=True)
    frame.insert(0, "claims", [*_COUNTS, "all"])
    frame = frame[frame["policies"] > 0].reset_index(drop=True)
    counts = ["policies", "pay_less", "pay_more"]
    frame[counts] = frame[counts].round().astype(np.int64)
    frame["change"] = frame["premium"] / frame["base_premium"] - 1
    notes = [
        f"Next year's premiums as price gives them, in {'money' if is_in_money else 'claims'} a "
        f"year, with {rule}. base_premium is what the same policies would pay as newcomers.",
    ]
    if lapsed := priced - frame["policies"].iloc[-1]:
        notes.append(
            "Without cover in the last year, and left out: "
            f"{counted(lapsed, 'policy', 'policies')}."
        )
    return Effect("Premiums by past claims", frame, notes=notes, is_in_money=is_in_money)
