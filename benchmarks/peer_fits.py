"""Belgium's Poisson–Gamma regression by each peer. Each imports only what it needs."""

import sys
import time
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
    """The smallest bulk ESS of four chains on two cores, with as much tuning as draws."""
    import bambi

    formula = f"nclaims ~ {' + '.join(FACTORS)} + offset(log_exposure)"
    data = data.assign(log_exposure=np.log(data["expo"]))
    model = bambi.Model(formula, data, family="negativebinomial")
    settings = {"draws": draws, "tune": draws, "chains": 4, "cores": 2, "random_seed": 1}
    return least_ess(model.fit(**settings, progressbar=False))


def by_plain_graph(data: pd.DataFrame) -> tuple[float, float]:
    """The smallest bulk ESS and the seconds of sampling alone, for a graph written by hand on our
    condensed rows and in our whitened coordinates."""
    import nutpie
    import pymc as pm

    import bayesbm as bm
    from bayesbm.fitting.density import PosteriorDensity
    from bayesbm.model.response import Response

    portfolio = bm.read_portfolio(data, factors=FACTORS)
    posterior = PosteriorDensity(Response.of(portfolio, "poisson-gamma"), portfolio)
    rows, mode = posterior.cheap_likelihood, posterior.mode
    with pm.Model() as model:
        vector = mode.vector + mode.whitening @ pm.Flat("point", shape=len(mode.vector))
        rates = pm.math.exp(vector[0] + posterior.response.design[0] @ vector[2:])
        mean = rates[rows.exposures.indices] * rows.exposures.data
        law = pm.NegativeBinomial.dist(mu=mean, alpha=pm.math.exp(-vector[1]))
        pm.Potential("claims", (rows.weights * pm.logp(law, rows.history.claims)).sum())
        _, _, precision, centre, _, _ = posterior.response.prior_constants
        pm.Potential("prior", -(precision * (vector - centre) ** 2).sum() / 2)
    compiled, start = nutpie.compile_pymc_model(model), time.perf_counter()
    trace = nutpie.sample(
        compiled, tune=200, chains=4, seed=1, target_accept=0.7, progress_bar=False
    )
    seconds = time.perf_counter() - start
    return least_ess(trace), seconds


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, *numbers = sys.argv[1:]
    print(*np.ravel(globals()[f"by_{name}"](belgium(), *map(int, numbers))))
