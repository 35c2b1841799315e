"""Next year's cost on Wisconsin's property fund, beside LightGBM. Needs the `peers` extra."""

import warnings

import numpy as np
import pandas as pd

import bayesbm as bm
from bayesbm.numerics import tweedie_deviance
from benchmarks import boosting
from benchmarks.timing import real_data

FACTORS = ["type", "log_cover", "log_deductible"]
YEARS = (2009, 2010, 2011)
SETTINGS = {"objective": "tweedie", "tweedie_variance_power": 1.5, "learning_rate": 0.03}
SETTINGS |= {"num_leaves": 7}


def by_lightgbm(book: pd.DataFrame, year: int) -> float:
    book = book.assign(exposure=1.0)
    found = boosting.predicted(book, boosting.features(book, FACTORS), "amount", year, SETTINGS)
    return tweedie_deviance(book["amount"][book["year"] == year], found).mean()


def chosen(book: pd.DataFrame, rolling: int, **options: object) -> pd.DataFrame:
    result = bm.backtest(book, factors=FACTORS, rolling=rolling, **options)
    return result.tables["by period"].query("chosen")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = pd.read_csv(real_data("wisconsin-2006-2011.csv")).sort_values(["policy", "year"])
    ours = chosen(data, len(YEARS))
    print(ours[["holdout", "model", "size_family", "large_loss"]].to_string())
    table = pd.DataFrame(
        {
            "chosen": ours["cost_deviance"].to_numpy(),
            "flat mean claim": ours["flat_cost_deviance"].to_numpy(),
            "LightGBM": [by_lightgbm(data, year) for year in YEARS],
        },
        YEARS,
    ).T
    print(table.assign(mean=table.mean(axis=1)).round(1))
    ratios = []
    for seed in range(100, 110):
        half = pd.Series(data["policy"].unique()).sample(frac=0.5, random_state=seed)
        own = chosen(data[data["policy"].isin(half)], 4, families=["poisson-ig"])
        ratios.append(own["cost_deviance"].mean() / own["flat_cost_deviance"].mean())
    print("Random halves, 2008 to 2011, over the flat mean claim:", np.sort(ratios).round(3))
