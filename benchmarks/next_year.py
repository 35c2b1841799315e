"""Next year's claims on two real panels, beside LightGBM. Needs the `peers` extra."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

import bayesbm as bm
from benchmarks import boosting
from benchmarks.timing import real_data

HEADINGS = {"IDpol": "policy", "Year": "year", "NbClaim": "claims", "Expo": "exposure"}
SETTINGS = {"objective": "poisson", "learning_rate": 0.05}


def deviances(claims: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return 2 * (special.xlogy(claims, claims / predicted) - claims + predicted)


def priced(fit: bm.Fit, book: pd.DataFrame, year: int) -> np.ndarray:
    """The year's rows are priced as a user would: stated with no exposure and no claims."""
    held = book[book["year"] == year]
    known = pd.concat([book[book["year"] < year], held.assign(exposure=0.0, claims=0)])
    premiums = bm.price(fit, known, unseen="base").frame.set_index("policy")["premium"]
    return premiums[held["policy"]].to_numpy() * held["exposure"].to_numpy()


def compare(book: pd.DataFrame, factors: list[str], year: int) -> dict[str, object]:
    result = bm.backtest(book, year, factors=factors)
    claims, scores = (
        book["claims"][book["year"] == year].to_numpy(),
        result.frame.set_index("model"),
    )
    ours = deviances(claims, priced(result.fits[result.chosen], book, year))
    assert abs(ours.mean() - scores["deviance"][result.chosen]) < 1e-8
    found = {"year": year, "chosen": result.chosen, "a priori": scores["deviance"]["a-priori"]}
    plain = scores.index[~scores.index.str.contains("trend|ageing|pairs")]
    found |= {"without parts": scores["deviance"][plain].min(), "ours": ours.mean()}
    columns = boosting.features(book, factors)
    # With the year as a feature, it can follow the recent level.
    for name, own in (("LightGBM", columns), ("with year", columns.assign(year=book["year"]))):
        theirs = deviances(claims, boosting.predicted(book, own, "claims", year, SETTINGS))
        error = np.std(ours - theirs) / np.sqrt(len(ours))
        found |= {name: theirs.mean(), f"{name}: gap": (ours - theirs).mean(), f"{name}: se": error}
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    france = pd.read_parquet(real_data("france-1999-2007.parquet")).rename(columns=HEADINGS)
    wisconsin = pd.read_csv(real_data("wisconsin-2006-2011.csv")).drop(columns="amount")
    for data, names, years in (
        (france, ["Usage", "VehType", "VehPower"], (2005, 2006, 2007)),
        (
            wisconsin.assign(exposure=1.0),
            ["type", "log_cover", "log_deductible"],
            (2009, 2010, 2011),
        ),
    ):
        data = data.astype({"policy": str}).sort_values(["policy", "year"], ignore_index=True)
        print(pd.DataFrame(compare(data, names, year) for year in years).round(5).to_string())
