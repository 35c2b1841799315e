"""Time and memory at ten times the usual size, as ratios to the usual size.

Give names, as in `python -m benchmarks.growth classes levels`, to run only some.
"""

import sys
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.timing import timed


def posterior(count: int = 1000) -> bm.PoissonIG:
    rng = np.random.default_rng(1)
    return bm.PoissonIG(rng.normal(0.3, 0.003, count), rng.normal(1, 0.03, count))


def years(size: int) -> partial:
    return partial(bm.premium_table, posterior(), max_years=10 * size, max_claims=9)


def claims(size: int) -> partial:
    return partial(bm.premium_table, posterior(), max_years=10, max_claims=10 * size - 1)


def balanced(size: int) -> partial:
    return partial(bm.premium_table, posterior(), max_years=5 * size, collective="balanced:10")


def draws(size: int) -> partial:
    return partial(bm.premium_table, posterior(4000 * size))


def histories(size: int) -> partial:
    data = bm.simulate(bm.PoissonIG(20 * size, 0.3), 500)
    return partial(bm.fit, data, "poisson-ig", method="ml", draws=100)


def band(size: int) -> partial:
    options = {"concave": 1.2, "convex": 1.2, "max_years": 5 * size}
    return partial(bm.prior_sensitivity, posterior(), "distorted", **options)


def rules(size: int) -> pd.DataFrame:
    """One class down, or five up for each claim, printed with the columns 0 to 5+."""
    own, top = np.arange(23 * size), 23 * size - 1
    moves = {str(k): np.clip(own + (5 * k or -1), 0, top) for k in range(6)}
    return pd.DataFrame({"class": own, **moves}).rename(columns={"5": "5+"})


def classes(size: int) -> partial:
    return partial(bm.class_scale, posterior(), rules(size))


def shorthand(size: int) -> partial:
    """These rules need a column for every five classes, so they grow with the square."""
    return partial(bm.class_scale, posterior(), f"-1/+5:{23 * size}")


def steps(size: int) -> partial:
    """The worst of them, with a column for every class."""
    return partial(bm.class_scale, posterior(), f"-1/+1:{23 * size}")


def horizon(size: int) -> partial:
    return partial(classes(size), method="linear", horizon=30, floor=0.8)


def constrained(size: int) -> partial:
    return partial(classes(size), min_step=1.02 ** (1 / size), floor=0.6, cap=2)


def goal(size: int) -> partial:
    return partial(bm.class_scale, "poisson-gamma:shape=1,rate=5", rules(size), "goal")


def grid(size: int) -> partial:
    frequencies = np.linspace(0.01, 2, 100 * size)
    weights = np.exp(-4 * frequencies)
    model = bm.PoissonDiscrete(frequencies, weights / weights.sum())
    return partial(bm.class_scale, model, "-1/+5:23", "goal")


def levels(size: int) -> partial:
    """A second factor multiplies the segments, as in a real tariff."""
    rng, rows = np.random.default_rng(1), 10_000 * size
    factors = {"zone": rng.integers(0, 50 * size, rows), "age": rng.integers(0, 8, rows)}
    data = pd.DataFrame({"claims": rng.negative_binomial(2, 0.85, rows), **factors})
    portfolio = bm.read_portfolio(data, factors="zone,age", categorical="zone,age")
    return partial(bm.fit, portfolio, method="ml")


def experts(size: int) -> partial:
    rng = np.random.default_rng(1)
    priors = [bm.PoissonGamma(*pair) for pair in rng.uniform([0.5, 3], [3, 20], (50 * size, 2))]
    return partial(bm.pool_experts, priors, "median", confidence=rng.uniform(1, 2, len(priors)))


def signed(size: int) -> partial:
    pool = experts(size)
    weights = np.random.default_rng(2).uniform(-0.5, 1, 50 * size)
    return partial(bm.pool_experts, pool.args[0], weights, **pool.keywords)


def spread(size: int) -> partial:
    pool = experts(size)
    return partial(bm.pool_experts, pool.args[0], "range", **pool.keywords)


def cost(action: partial) -> np.ndarray:
    seconds = timed(action, 3)[0]
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


CASES = (years, claims, balanced, draws, band, histories, levels, experts, signed, spread)
CASES += (classes, horizon, constrained, goal, grid, shorthand, steps)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for build in CASES:
        if build.__name__ in sys.argv or len(sys.argv) == 1:
            usual, large = cost(build(1)), cost(build(10))
            time, memory = large / usual
            there = f"{large[0]:.1f} s, {large[1]:.0f} MB"
            print(
                f"{build.__name__}: time × {time:.1f}, memory × {memory:.1f} ({there})", flush=True
            )
