"""How often the intervals of a renewal's later incomes hold what the same policies go on to pay."""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import bayesbm as bm
from bayesbm.families.ageing import AgeingGamma
from bayesbm.families.base import Family

LEVELS = np.array([54, 54, 54, 57, 60, 63, 66, 69, 73, 77, 81, 85, 90, 95, 100, 105, 111, 117])
LEVELS = np.r_[LEVELS, 123, 130, 140, 160, 200]
AHEAD = 5
ZONES = (0.08, 0.15, 0.3)
# The true model at a rate, the rates of the zones, and the years before the data and in them.
CASES: list[tuple[str, Callable[[float], Family], tuple[float, ...], int, int]] = [
    ("poisson-gamma", lambda r: bm.PoissonGamma(1.5, 1.5 / r), (0.1,), 0, 3),
    ("poisson-gamma", lambda r: bm.PoissonGamma(1.5, 1.5 / r), (0.1,), 6, 3),
    ("poisson-gamma", lambda r: bm.PoissonGamma(1.5, 1.5 / r), (0.2,), 20, 1),
    ("poisson-gamma", lambda r: bm.PoissonGamma(1.5, 1.5 / r), ZONES, 6, 3),
    ("poisson-gamma", lambda r: bm.PoissonGamma(1.5, 1.5 / r), ZONES, 20, 1),
    ("poisson-ig", lambda r: bm.PoissonIG(r, 0.8), ZONES, 10, 1),
    ("geometric-beta", lambda r: bm.GeometricBeta(15, 14 * r), (0.15,), 10, 3),
    ("poisson-gamma+ageing", lambda r: AgeingGamma(1, 1 / r, 0.8), ZONES, 8, 4),
]


def errors(case: int, policies: int, seed: int) -> list[float]:
    """In the fifth year under Belgium's rules: the error in per cent, and in half-widths."""
    family, model, rates, before, seen = CASES[case]
    years, each = before + seen + AHEAD - 1, policies // len(rates)
    zones = [bm.simulate(model(r), each, years, seed=9 * seed + n) for n, r in enumerate(rates)]
    claims = pd.concat(zones)["claims"].to_numpy().reshape(-1, years).T
    zone = np.repeat([f"z{n}" for n in range(len(rates))], each)
    level, clean, rows = np.full(len(zone), 11), np.zeros(len(zone), int), []
    for year, own in enumerate(claims):
        columns = {"year": year, "zone": zone, "bm": level, "clean_years": clean, "claims": own}
        rows.append(pd.DataFrame(columns).rename_axis("policy").reset_index())
        clean = np.where(own, 0, np.minimum(clean + 1, 4))
        level = np.clip(level - 1 + 5 * own, 0, np.where(clean == 4, 14, 22))
    book = pd.concat(rows[before : before + seen])
    portfolio = bm.read_portfolio(book, factors="zone" if len(rates) > 1 else None)
    result = bm.renew(book, "belgium", "bm", fit=bm.fit(portfolio, family, method="ml", draws=200))
    last = result.tables["income by year"].iloc[AHEAD]
    true = result.frame["base_rate"] @ LEVELS[level] / 100
    return [
        100 * (last["income"] / true - 1),
        (last["income"] - true) / (last["upper"] - last["income"]),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=100)
    parser.add_argument("--policies", type=int, default=20_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for case, (family, _, rates, before, seen) in enumerate(CASES):
        found = pd.DataFrame(errors(case, options.policies, n) for n in range(options.books))
        print(
            f"{family}, {len(rates)} zones, {before} + {seen} years: "
            f"{(found[1].abs() < 1).mean():.0%} covered; error {found[0].mean():+.2f}%, with a "
            f"standard deviation of {found[0].std():.2f}%",
            flush=True,
        )
