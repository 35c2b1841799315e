"""How often the intervals of a renewal's later incomes hold what the same policies go on to pay."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesbm as bm

LEVELS = np.array([70, 74, 82, 100, 110, 120, 130, 140, 150, 160])
AGE, AHEAD = 12, 5
# The true model, and how many of the book's years the data show.
CASES = [
    ("poisson-gamma:shape=1.2,rate=8", 1),
    ("poisson-gamma:shape=1.2,rate=5", 4),
    ("poisson-ig:mean=0.15,dispersion=0.8", 1),
    ("poisson-ig:mean=0.15,dispersion=0.8", 4),
    ("geometric-beta:alpha=15,beta=2", 3),
    ("poisson-gamma+ageing:shape=1,rate=5,ageing=0.8", 4),
]


def errors(model: str, seen: int, policies: int, seed: int) -> list[float]:
    """In the fifth year under Taiwan's rules: the error in per cent, and in half-widths."""
    people = bm.simulate(model, policies, AGE + AHEAD - 1, seed=seed)
    claims, classes = people["claims"].to_numpy().reshape(policies, -1).T, [np.full(policies, 4)]
    for own in claims:
        classes.append(np.clip(classes[-1] + np.where(own, 3 * own, -1), 1, 10))
    rows = people.assign(bm=np.ravel(classes[:-1], "F")).drop(columns="risk")
    rows = rows[rows["period"].between(AGE - seen + 1, AGE)]
    fit = bm.fit(rows, model.partition(":")[0], method="ml", draws=200)
    last = bm.renew(rows, "taiwan", "bm", fit=fit, years=AHEAD).tables["income by year"].iloc[-1]
    error = last["mean_relativity"] / LEVELS[classes[-1] - 1].mean() - 1
    return [100 * error, error / (last["upper"] / last["income"] - 1)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=100)
    parser.add_argument("--policies", type=int, default=20_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for model, seen in CASES:
        found = pd.DataFrame(errors(model, seen, options.policies, n) for n in range(options.books))
        print(
            f"{model}, {seen} seen: {(found[1].abs() < 1).mean():.0%} covered; "
            f"error {found[0].mean():+.2f}%, with a standard deviation of {found[0].std():.2f}%",
            flush=True,
        )
