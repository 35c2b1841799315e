"""Simulated panels: how often amounts earn credibility, how well, and how often a check fails."""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesbm as bm

POLICIES, YEARS = 3000, 4
# Each has mean 1.
LAWS = {
    "gamma": lambda rng, size: rng.gamma(2, 0.5, size),
    "lognormal": lambda rng, size: rng.lognormal(-1.125, 1.5, size),
    "Pareto": lambda rng, size: rng.pareto(1.5, size) / 2,
}


def simulate(law: str, spread: float, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    """Two zones, one twice as dear. The log of a policy's mean claim has this `spread` within."""
    rng, zone = np.random.default_rng(seed), np.arange(POLICIES) % 2
    means = 1000 * (1 + zone) * rng.lognormal(-(spread**2) / 2, spread, POLICIES)
    policy = np.arange(POLICIES).repeat(YEARS)
    claims = rng.poisson(0.4 * rng.gamma(1.5, 1 / 1.5, POLICIES)[policy])
    row = np.arange(len(policy)).repeat(claims)
    amount = np.bincount(row, means[policy[row]] * LAWS[law](rng, len(row)), len(policy))
    columns = {"policy": policy, "year": np.tile(np.arange(YEARS), POLICIES), "zone": zone[policy]}
    return pd.DataFrame({**columns, "claims": claims, "amount": amount}), means


def measure(law: str, spread: float, seed: int) -> dict[str, float]:
    book, means = simulate(law, spread, seed)
    fit = bm.fit(bm.read_portfolio(book, factors="zone"), method="ml", draws=50, severity=True)
    money, counts = (bm.price(fit, book, severity=s).frame["premium"] for s in (True, False))
    prices, failed = money / counts, bm.cost_check(fit).failed
    return {
        "lasting": "lasting" in fit.severity.family,
        "slope": np.polyfit(prices / prices.mean(), means / means.mean(), 1)[0],
        "off cost": abs(YEARS * money.sum() / book["amount"].sum() - 1),
        "any check": bool(failed),
        "distribution": "size distribution" in failed,
        "by factor": "cost by factor" in failed,
        "number": "size and number of claims" in failed,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=40)
    books = parser.parse_args().books
    warnings.simplefilter("ignore")
    for name in LAWS:
        for sd in (0.0, 0.6):
            found = pd.DataFrame(measure(name, sd, seed) for seed in range(books)).mean()
            print(f"{name}, spread {sd}:", found.round(3).to_dict(), flush=True)
