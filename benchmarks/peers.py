"""Belgium's portfolio side by side with statsmodels and Bambi. Needs the `peers` extra."""

import argparse
import warnings

import arviz
import bambi
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import bayesbm as bm
import bayesbm.model.pymc_model
from benchmarks.timing import real_data, report, timed

FACTORS = ["coverage", "fuel", "use", "sex", "age_band"]


def maximum_likelihood(data: pd.DataFrame) -> None:
    formula = "nclaims ~ " + " + ".join(FACTORS)

    def theirs():
        return smf.negativebinomial(formula, data, exposure=data["expo"]).fit(disp=0)

    def ours():
        return bm.fit(bm.read_portfolio(data, factors=FACTORS, amount="none"), method="ml")

    seconds, fit = timed(ours, 5)
    alone = timed(lambda: bm.fit(fit.portfolio, method="ml"), 5)[0]
    peer, result = timed(theirs, 3)
    report("ML", alone, peer, "statsmodels")
    report("ML with reading and checking the data", seconds, peer, "statsmodels")
    print(f"  log-likelihood {fit.log_likelihood:.3f} against {result.llf:.3f}", flush=True)


def nuts(data: pd.DataFrame, draws: int) -> None:
    """Both times include building and compiling the model."""
    seconds, fit = timed(lambda: bm.fit(bm.read_portfolio(data, factors=FACTORS, amount="none")))
    ours = fit.summary()["ess_bulk"].min() / seconds
    print(
        f"bayesbm: {ours:.0f} effective draws a second, in {seconds:.1f} s. {fit.verdict}",
        flush=True,
    )

    def sample():
        formula = f"nclaims ~ {' + '.join(FACTORS)} + offset(log_exposure)"
        model = bambi.Model(
            formula, data.assign(log_exposure=np.log(data["expo"])), family="negativebinomial"
        )
        return model.fit(draws=draws, tune=draws, chains=2, random_seed=1, progressbar=False)

    seconds, trace = timed(sample)
    peer = (
        min(float(values.min()) for values in arviz.ess(trace, method="bulk").data_vars.values())
        / seconds
    )
    print(f"Bambi: {peer:.2f} a second, in {seconds:.0f} s. Ratio {ours / peer:,.0f}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--draws", type=int, default=300, help="Bambi's draws and tuning steps; 0 skips it."
    )
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    belgium = pd.read_parquet(
        real_data("belgium-1997.parquet"), columns=["id", "expo", "nclaims", *FACTORS]
    )
    maximum_likelihood(belgium)
    if draws:
        nuts(belgium, draws)
