"""How often each kind of 95% interval holds the truth, over simulated portfolios."""

import argparse
import warnings

import numpy as np

import bayesbm as bm
from bayesbm.inference.literals import parse_literal

TRUE_MODELS = (
    "poisson-gamma:shape=1.2,rate=4",
    "poisson-ig:mean=0.3,dispersion=1",
    "geometric-beta:alpha=9,beta=2.5",
    "exponential-invgamma:shape=4,scale=3000",
)
POLICIES, YEARS, LEVEL = 2000, 3, 0.95


def coverage(literal: str, portfolios: int, method: str, draws: int) -> tuple[float, float]:
    """The share of portfolios whose interval holds one true relativity, and the share of
    policyholders whose own interval holds their true risk."""
    truth = parse_literal(literal)
    counts = truth.outcome.counts
    # For claim sizes, the policyholders within 1% of this total stand for its cell.
    shape = (
        {"max_years": YEARS, "max_claims": 12}
        if counts
        else {"max_claims": YEARS, "amounts": [4000]}
    )
    probe = f"years == {YEARS} and claims == 2" if counts else f"claims == {YEARS}"
    true_relativity = bm.premium_table(truth, **shape).to_frame().query(probe)["relativity"].item()
    table_hits, own_hits = [], []
    for seed in range(portfolios):
        data = bm.simulate(truth, POLICIES, YEARS, seed=seed)
        fit = bm.fit(data, truth.name, method=method, draws=draws, seed=seed)
        table = bm.premium_table(fit, level=LEVEL, **shape).to_frame()
        row = table.query(probe).iloc[0]
        table_hits.append(row["lower"] <= true_relativity <= row["upper"])
        others = bm.simulate(truth, POLICIES if counts else 50_000, YEARS, seed=10**6 + seed)
        people = others.groupby("policy").sum()
        if counts:
            people = people.merge(table[table["years"] == YEARS], on="claims")
            risk, low, high = people["risk"], people["risk_lower"], people["risk_upper"]
        else:
            risk = people["size_risk"][(people["amount"] - 4000).abs() < 40]
            low, high = row["risk_lower"], row["risk_upper"]
        own_hits += list((risk / YEARS).between(low, high))
    return float(np.mean(table_hits)), float(np.mean(own_hits))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--portfolios", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for literal in TRUE_MODELS:
        table, own = coverage(literal, options.portfolios, options.method, 250)
        print(f"{literal}: table {table:.1%}, own risk {own:.1%}", flush=True)
