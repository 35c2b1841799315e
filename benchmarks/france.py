"""Held-out deviance on France's book and on other samples of it, and NUTS on the years before."""

import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.timing import real_data, timed

FACTORS = "Usage,VehType,VehPower"

if __name__ == "__main__":
    book = pd.read_parquet(real_data("france-1999-2007.parquet"))
    policy = pd.factorize(book["IDpol"])[0]
    third = np.random.default_rng(1).integers(0, 3, policy.max() + 1)[policy]
    samples = {f"all policies, {year}": (book, year) for year in (2007, 2006, 2005)}
    samples |= {f"third {part + 1}, 2007": (book[third == part], 2007) for part in range(3)}
    scores = {
        name: bm.backtest(data, year, factors=FACTORS).to_frame().set_index("model")["deviance"]
        for name, (data, year) in samples.items()
    }
    print(pd.DataFrame(scores).T.round(5).to_string(), flush=True)
    portfolio = bm.read_portfolio(book[book["Year"] < 2007], factors=FACTORS)
    seconds, fit = timed(lambda: bm.fit(portfolio))
    print(f"Poisson–Gamma in {seconds:.0f} s. {fit.verdict}")
