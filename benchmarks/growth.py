"""Time and memory at ten times the usual size, as ratios to the usual size."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.timing import timed

RNG = np.random.default_rng(1)
DRAWS = bm.PoissonIG(RNG.normal(0.3, 0.003, 1000), RNG.normal(1, 0.03, 1000))


def table(size: int) -> partial:
    return partial(bm.premium_table, DRAWS, max_years=10 * size, max_claims=9)


def claims(size: int) -> partial:
    data = bm.simulate(bm.PoissonIG(20 * size, 0.3), 500)
    return partial(bm.fit, data, "poisson-ig", method="ml", draws=100)


def classes(size: int) -> partial:
    return partial(bm.class_scale, DRAWS, f"-1/+5:{23 * size}")


def levels(size: int) -> partial:
    level = RNG.integers(0, 50 * size, 10_000 * size)
    data = pd.DataFrame({"claims": RNG.negative_binomial(2, 0.85, len(level)), "zone": level})
    portfolio = bm.read_portfolio(data, factors="zone", categorical="zone")
    return partial(bm.fit, portfolio, method="ml")


def experts(size: int) -> partial:
    priors = [bm.PoissonGamma(*pair) for pair in RNG.uniform([0.5, 3], [3, 20], (50 * size, 2))]
    return partial(bm.pool_experts, priors, "median", confidence=RNG.uniform(1, 2, len(priors)))


def cost(action: partial) -> np.ndarray:
    seconds = timed(action, 2)[0]
    tracemalloc.start()
    action()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for build in (table, claims, classes, levels, experts):
        usual, large = cost(build(1)), cost(build(10))
        time, memory = large / usual
        cost_there = f"{large[0]:.1f} s, {large[1]:.0f} MB"
        print(f"{build.__name__}: time × {time:.1f}, memory × {memory:.1f} ({cost_there})")
