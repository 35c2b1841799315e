"""How often each kind of 95% interval holds the truth, over simulated portfolios."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesbm as bm
from bayesbm.fitting.methods.laplace import PoorApproximationError
from bayesbm.model.literals import parse_literal

TRUE_MODELS = (
    "poisson-gamma:shape=1.2,rate=4",
    "poisson-ig:mean=0.3,dispersion=1",
    "geometric-beta:alpha=9,beta=2.5",
    "exponential-invgamma:shape=4,scale=3000",
)
# Hardly over-dispersed, so that many estimates lie on the boundary.
NEAR_BOUNDARY = "poisson-gamma:shape=12,rate=80"
POLICIES, YEARS, LEVEL = 2000, 3, 0.95
EFFECTS = {"zone[b]": 0.4, "zone[c]": -0.3, "age": -0.01}


def holds(summary: pd.DataFrame, truth: dict[str, float]) -> float:
    rows = summary.set_index("parameter").loc[list(truth)]
    return float(pd.Series(truth).between(rows["lower"], rows["upper"]).mean())


def coverage(literal: str, portfolios: int, method: str, draws: int) -> dict[str, float]:
    """The shares of intervals that hold the true parameters, one true relativity, and new
    policyholders' own true risks."""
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
    hits: dict[str, list] = {"parameters": [], "table": [], "own risk": []}
    refused = 0
    for seed in range(portfolios):
        data = bm.simulate(truth, POLICIES, YEARS, seed=seed)
        try:
            fit = bm.fit(data, truth.name, method=method, draws=draws, seed=seed)
        except PoorApproximationError:
            refused += 1
            continue
        hits["parameters"].append(holds(fit.summary(), truth.parameters()))
        table = bm.premium_table(fit, level=LEVEL, **shape).to_frame()
        row = table.query(probe).iloc[0]
        hits["table"].append(row["lower"] <= true_relativity <= row["upper"])
        others = bm.simulate(truth, POLICIES if counts else 50_000, YEARS, seed=10**6 + seed)
        people = others.groupby("policy").sum()
        if counts:
            people = people.merge(table[table["years"] == YEARS], on="claims")
            risk, low, high = people["risk"], people["risk_lower"], people["risk_upper"]
        else:
            risk = people["size_risk"][(people["amount"] - 4000).abs() < 40]
            low, high = row["risk_lower"], row["risk_upper"]
        hits["own risk"] += list((risk / YEARS).between(low, high))
    shares = {name: float(np.mean(own)) for name, own in hits.items()}
    return shares | ({"refused": refused / portfolios} if refused else {})


def coverage_with_factors(portfolios: int, method: str, draws: int) -> dict[str, float]:
    """Five years with a strong heterogeneity, which a Poisson model's standard errors ignore."""
    hits = {"coefficients": [], "shape": []}
    for seed in range(portfolios):
        rng = np.random.default_rng(seed)
        zone, age = rng.choice(list("abc"), POLICIES), rng.integers(4, 15, POLICIES) * 5
        effect = pd.Series(zone).map(lambda level: EFFECTS.get(f"zone[{level}]", 0)).to_numpy()
        rate = 0.3 * np.exp(effect + EFFECTS["age"] * (age - 45))
        claims = rng.poisson(5 * rate * rng.gamma(0.8, 1 / 0.8, POLICIES))
        data = pd.DataFrame({"zone": zone, "age": age, "exposure": 5, "claims": claims})
        portfolio = bm.read_portfolio(data, factors="zone,age")
        summary = bm.fit(portfolio, method=method, draws=draws, seed=seed).summary()
        hits["coefficients"].append(holds(summary, EFFECTS))
        hits["shape"].append(holds(summary, {"shape": 0.8}))
    return {name: float(np.mean(own)) for name, own in hits.items()}


def show(method: str, case: str, shares: dict[str, float]) -> None:
    print(f"{method}, {case}:", ", ".join(f"{k} {v:.1%}" for k, v in shares.items()), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["ml", "moments", "laplace", "nuts"])
    parser.add_argument("--portfolios", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for method in options.methods:
        for literal in (*TRUE_MODELS, NEAR_BOUNDARY):
            show(method, literal, coverage(literal, options.portfolios, method, 250))
        show(method, "with factors", coverage_with_factors(options.portfolios, method, 250))
