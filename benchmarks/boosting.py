"""LightGBM on a panel, with the factors and what each row's policy had before it."""

import lightgbm
import numpy as np
import pandas as pd

SETTINGS = {"seed": 1, "deterministic": True, "verbose": -1}


def features(book: pd.DataFrame, factors: list[str]) -> pd.DataFrame:
    """The book has policy, year, exposure and claims, and is in the order of the first two."""
    earlier, found = book.groupby("policy"), book[factors].copy()
    for name in found.select_dtypes(exclude="number"):
        found[name] = found[name].astype("category")
    for name in book.columns.intersection(["exposure", "claims", "amount"]):
        found[f"past_{name}"] = earlier[name].cumsum() - book[name]
    return found.assign(**{f"claims_{lag}": earlier["claims"].shift(lag) for lag in (1, 2, 3)})


def predicted(
    book: pd.DataFrame, columns: pd.DataFrame, target: str, year: int, settings: dict[str, object]
) -> np.ndarray:
    """It stops early on the last year before the holdout, and is then fitted to all of them."""

    def rows(is_used: pd.Series) -> lightgbm.Dataset:
        own = book[is_used]
        return lightgbm.Dataset(
            columns[is_used], own[target] / own["exposure"], weight=own["exposure"]
        )

    stopped = lightgbm.train(
        SETTINGS | settings,
        rows(book["year"] < year - 1),
        2000,
        [rows(book["year"] == year - 1)],
        callbacks=[lightgbm.early_stopping(50, verbose=False)],
    )
    model = lightgbm.train(SETTINGS | settings, rows(book["year"] < year), stopped.best_iteration)
    held = book["year"] == year
    return model.predict(columns[held]) * book["exposure"][held].to_numpy()
