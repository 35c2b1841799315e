"""A book with awkward levels, and every kind of factor."""

import functools

import numpy as np
import pandas as pd

import bayesbm as bm

LEVELS = ["=1+1", "01", "1", "a*", "a?", "A", "a", "ab", "<25", "TRUE", "<r>&</r>", 'x"y']


@functools.cache
def panel():
    rng, count = np.random.default_rng(1), 900
    columns = {
        "policy": np.arange(count),
        "region": rng.choice(LEVELS, count),
        "car": rng.choice(["large", "small"], count),
        "use": rng.choice(["home", "work"], count),
        "age": rng.integers(18, 80, count).astype(float),
        "power": rng.uniform(30, 200, count).round(1),
        "doors": rng.choice([2.0, 3, 5], count),
        "manual": rng.uniform(0.3, 0.8, count).round(2),
    }
    rows = pd.DataFrame({name: values.repeat(4) for name, values in columns.items()})
    rows = rows.assign(year=np.tile(2019 + np.arange(4), count), exposure=1.0)
    # So that a combination of known levels is unknown.
    rows.loc[rows["car"] == "large", "use"] = "work"
    risks = rng.gamma(1.5, 1 / 1.5, (2, count))[rows["year"] // 2021, rows["policy"]]
    risks = (risks + 3 * rng.gamma(1, 1, count).repeat(4)) / 4
    shape = np.exp((rows["age"] - 45) ** 2 / 2000) * 1.1 ** (rows["year"] - 2019)
    rows["claims"] = rng.poisson(risks * rows["manual"] * shape)
    means = rng.lognormal(7, 0.6, count).repeat(4) * np.where(rows["car"] == "large", 2, 0.5)
    rows["amount"] = (rng.gamma(1.5 * rows["claims"], means / 1.5) + 60 * rows["claims"]).round(2)
    return rows


@functools.cache
def portfolio(**reading):
    return bm.read_portfolio(panel(), **reading)


def fitted(family="poisson-gamma", reading=None, **options):
    data = panel() if "formula" in options else portfolio(**(reading or {}))
    return bm.fit(data, family, method="ml", draws=50, **options)
