"""A fit with parts, worked out again from its printed parameters and the paper's recursion."""

import numpy as np
import pandas as pd
from scipy import stats

from bayesbm.model.parameters import table_rows


def a_priori(values, rows):
    """`values` are named as a summary's rows. Years without a level are at the last one's."""
    logs = np.full(len(rows), np.log(values["shape"] / values["rate"]))
    names = ["zone[" + rows["zone"] + "]", "car[" + rows["car"] + "]"]
    names += [names[0] + ":" + names[1], "level[" + rows["year"].astype(str) + "]"]
    return np.exp(logs + sum(own.map(values).fillna(0).to_numpy() for own in names))


def follow(values, rows, until, reference=None):
    """By policy: the log likelihood, and the belief's shape and rate in the year `until`."""
    found, ageing = {}, values.get("ageing", 1.0)
    rows = rows.assign(expected=a_priori(values, rows) * rows["exposure"])
    for policy, own in rows.groupby("policy"):
        first = values["shape"]
        if "heterogeneity_slope" in values:
            relative = own["expected"].sum() / own["exposure"].sum() / reference
            first *= relative ** values["heterogeneity_slope"]
        a, b, steps = first, first, []
        by_year = dict(
            zip(own["year"], zip(own["expected"], own["claims"], strict=True), strict=True)
        )
        for year in range(own["year"].min(), until):
            if year in by_year:
                expected, claims = by_year[year]
                steps.append((claims, a, b / (b + expected)))
                a, b = a + claims, b + expected
            mean = ageing * a / b + 1 - ageing
            b = b * first / (ageing**2 * first + (1 - ageing**2) * b)
            a = mean * b
        found[policy] = stats.nbinom.logpmf(*zip(*steps, strict=True)).sum(), a, b
    return pd.DataFrame(found, ["log_likelihood", "a", "b"]).T


def at_estimate(fit):
    return {name: float(own[0]) for name, own in table_rows(fit.response, fit.centre[None]).items()}
