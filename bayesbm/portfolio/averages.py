"""Telling a column of average claims from one of totals, before claim sizes are fitted to it."""

import re

import numpy as np

from bayesbm.errors import InputError
from bayesbm.portfolio.portfolio import Portfolio

_LEAST_ROWS = 20
_STANDARD_ERRORS = 4


def refuse_likely_averages(portfolio: Portfolio) -> None:
    """Raise an error if the amounts look like average claims and --amount-is was not given.

    The signs are a heading such as "average", or rows with two claims that cost little more than
    rows with one. If the amounts were totals, the geometric mean for n claims would be at least n
    times that for one claim.
    """
    options, records = portfolio.origin["options"], portfolio.records
    if options.get("amount_is") or records is None:
        return
    named = re.search(r"(?i)avg|average|mean|moyen", str(options["amount"]))
    rows = records.periods.query("amount > 0 and claims > 0")
    single, several = (rows[test] for test in (rows["claims"] == 1, rows["claims"] == 2))
    is_flat = False
    if min(len(single), len(several)) >= _LEAST_ROWS and records.sizes.empty:
        one, two = np.log(single["amount"]), np.log(several["amount"])
        error = np.sqrt(one.var() / len(one) + two.var() / len(two))
        is_flat = two.mean() - one.mean() + _STANDARD_ERRORS * error < np.log(2)
    if named or is_flat:
        sign = "by its heading" if named else "as two claims cost little more than one"
        raise InputError(
            f'{portfolio.origin["name"]}, column "{options["amount"]}": {sign}, it may hold the '
            "average claim. Give --amount-is average or --amount-is total."
        )
