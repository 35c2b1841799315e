"""Belgium's Poisson–Gamma regression by each peer. Each imports only what it needs."""

import sys
import warnings

import numpy as np
import pandas as pd

from benchmarks.timing import real_data

FACTORS = ["coverage", "fuel", "use", "sex", "age_band"]
# glum takes the shape as known, so it gets our estimate.
SHAPE = 1.68687


def belgium() -> pd.DataFrame:
    return pd.read_parquet(
        real_data("belgium-1997.parquet"), columns=["id", "expo", "nclaims", *FACTORS]
    )


def by_glum(data: pd.DataFrame) -> pd.Series:
    import glum

    family = glum.NegativeBinomialDistribution(1 / SHAPE)
    model = glum.GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True)
    model.fit(data[FACTORS].astype("category"), data["nclaims"], offset=np.log(data["expo"]))
    return pd.Series(model.coef_, model.feature_names_)


def by_statsmodels(data: pd.DataFrame) -> float:
    import statsmodels.formula.api as smf

    formula = "nclaims ~ " + " + ".join(FACTORS)
    return smf.negativebinomial(formula, data, exposure=data["expo"]).fit(disp=0).llf


def least_ess(trace) -> float:
    import arviz

    return min(float(own.min()) for own in arviz.ess(trace, method="bulk").data_vars.values())


def by_bambi(data: pd.DataFrame, draws: int) -> float:
    """Return the smallest bulk ESS of four chains on two cores, by nutpie with its own tuning."""
    import bambi

    formula = f"nclaims ~ {' + '.join(FACTORS)} + offset(log_exposure)"
    data = data.assign(log_exposure=np.log(data["expo"]))
    model = bambi.Model(formula, data, family="negativebinomial")
    settings = {"draws": draws, "tune": 400, "chains": 4, "cores": 2, "random_seed": 1}
    return least_ess(model.fit(**settings, inference_method="nutpie", progressbar=False))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *numbers = sys.argv[1:]
    print(*np.ravel(globals()[f"by_{name}"](belgium(), *map(int, numbers))))
