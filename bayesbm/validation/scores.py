"""How well predictions meet the claims that followed.

Each row has `claims`, `exposure`, `predicted`, `a_priori` and `log_score`, and stands for `rows`.
With amounts it has `cost`, `predicted_cost` and `flat_cost` too.
"""

import numpy as np
import pandas as pd
from scipy import special

from bayesbm.numerics import Array, tweedie_deviance

_BANDS = 10


def as_poisson(rows: pd.DataFrame, predicted: Array) -> pd.DataFrame:
    claims = rows["claims"]
    log_score = special.xlogy(claims, predicted) - predicted - special.gammaln(claims + 1)
    return rows.assign(predicted=predicted, a_priori=predicted, log_score=log_score)


def scores(rows: pd.DataFrame) -> dict[str, float]:
    claims, predicted, weights = rows["claims"], rows["predicted"], rows["rows"]
    deviance = 2 * (special.xlogy(claims, claims / predicted) - claims + predicted)
    mean = float(np.average(deviance, weights=weights))
    of_claims = {
        "deviance": mean,
        "log_score": float(np.average(rows["log_score"], weights=weights)),
        "actual_to_expected": float(weights @ claims / (weights @ predicted)),
        "deviance_se": float(np.sqrt(weights @ (deviance - mean) ** 2) / weights.sum()),
    }
    if "predicted_cost" not in rows:
        return of_claims
    return of_claims | {
        "cost_deviance": _cost_deviance(rows, "predicted_cost"),
        "flat_cost_deviance": _cost_deviance(rows, "flat_cost"),
        "cost_actual_to_expected": float(
            weights @ rows["cost"] / (weights @ rows["predicted_cost"])
        ),
    }


def _cost_deviance(rows: pd.DataFrame, predicted: str) -> float:
    """Return the mean Tweedie deviance of the cost, taking a negative cost as nil."""
    deviances = tweedie_deviance(rows["cost"].clip(lower=0), rows[predicted])
    return float(np.average(deviances, weights=rows["rows"]))


def _bands(rows: pd.DataFrame, score: pd.Series) -> pd.DataFrame:
    """Return actual and predicted claims a year, in tenths of the exposure ordered by a score."""
    totals = rows[["exposure", "claims", "predicted", "a_priori"]].mul(rows["rows"], axis=0)
    # Equal scores stay together, or their band would depend on the order of the rows.
    totals = totals.groupby(score.round(9)).sum()
    middle = (totals["exposure"].cumsum() - totals["exposure"] / 2) / totals["exposure"].sum()
    totals = totals.groupby((middle * _BANDS).astype(int).to_numpy() + 1).sum()
    rates = totals.drop(columns="exposure").div(totals["exposure"], axis=0)
    bands = pd.concat([totals["exposure"], rates.rename(columns={"claims": "actual"})], axis=1)
    return bands.rename_axis("band").reset_index()


def lift(rows: pd.DataFrame) -> pd.DataFrame:
    """Return actual and predicted claim frequencies in bands of the bonus-malus relativity.

    The bands show what the claim history adds to the a priori tariff.
    """
    return _bands(rows, rows["predicted"] / rows["a_priori"])


def calibration(predictions: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return each model's actual and predicted claims, in bands by the predicted rate."""
    bands = {
        name: _bands(rows, rows["predicted"] / rows["exposure"])
        for name, rows in predictions.items()
    }
    return pd.concat(bands, names=["model"]).reset_index("model").reset_index(drop=True)
