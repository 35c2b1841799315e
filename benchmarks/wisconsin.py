"""Next year's cost on Wisconsin's property fund, beside LightGBM. Needs the `peers` extra."""

import warnings

import lightgbm
import numpy as np
import pandas as pd

import bayesbm as bm
from bayesbm.numerics import tweedie_deviance
from benchmarks.timing import real_data

FACTORS = ["type", "log_cover", "log_deductible"]
YEARS = (2009, 2010, 2011)
SETTINGS = {"objective": "tweedie", "tweedie_variance_power": 1.5, "learning_rate": 0.03}
SETTINGS |= {"num_leaves": 7, "seed": 1, "deterministic": True, "verbose": -1}


def features(book: pd.DataFrame) -> pd.DataFrame:
    """The factors, and what each row's policy had before it."""
    earlier, found = book.groupby("policy"), book[FACTORS].astype({"type": "category"})
    found["years"] = earlier.cumcount()
    for name in ("claims", "amount"):
        found[f"past_{name}"] = earlier[name].cumsum() - book[name]
    return found.assign(**{f"claims_{lag}": earlier["claims"].shift(lag) for lag in (1, 2, 3)})


def by_lightgbm(book: pd.DataFrame, year: int) -> float:
    """It stops early on the last year before the holdout, and is then fitted to all of them."""
    columns = features(book)

    def rows(is_used: pd.Series) -> lightgbm.Dataset:
        return lightgbm.Dataset(columns[is_used], book["amount"][is_used])

    stopped = lightgbm.train(
        SETTINGS,
        rows(book["year"] < year - 1),
        2000,
        [rows(book["year"] == year - 1)],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    model = lightgbm.train(SETTINGS, rows(book["year"] < year), stopped.best_iteration)
    held = book["year"] == year
    return tweedie_deviance(book["amount"][held], model.predict(columns[held])).mean()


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
