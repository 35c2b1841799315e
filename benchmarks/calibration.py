"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman).

Parameters are drawn from the hyperpriors and a book from the explicit hierarchy, which uses no
closed form. If NUTS finds the right posterior, the truth's rank among its draws is uniform.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import bayesbm as bm
from bayesbm.families import FAMILIES
from bayesbm.families.base import differentiate
from bayesbm.families.history import History

POLICIES, RANKS, BINS = 300, 99, 10
# For all the tests of one family together.
FALSE_ALARMS = 0.01
COUNT_LEVEL, SIZE_LEVEL, DISPERSION = "lognormal:-0.7,0.4", "lognormal:0,0.4", "lognormal:-1,0.5"
HIERARCHIES = ("poisson-gamma", "geometric-beta", "poisson-ig", "exponential-invgamma")


@dataclass(eq=False)
class Spoilt(bm.PoissonGamma):
    """One term of the kernel is wrong: the shape is updated by 0.97 of each claim."""

    name = "spoilt-gamma"

    def log_kernel(self, history: History) -> np.ndarray:
        slip = 0.03 * history.claims * np.log1p(history.years / self.rate)
        return super().log_kernel(history) + slip

    def kernel_graph(self, history: History):
        slip = 0.03 * history.claims * (history.years / self.rate).log1p()
        return super().kernel_graph(history) + slip

    @classmethod
    def scores(cls, hyper: dict, history: History) -> tuple[np.ndarray, list[np.ndarray]]:
        return differentiate(cls, hyper, lambda model: model.log_kernel(history))


def simulated_books(
    family: str, priors: dict[str, str], books: int
) -> tuple[list[pd.DataFrame], pd.DataFrame]:
    """Books of policies with unequal exposures or claim counts, and the parameters behind each."""
    rng = np.random.default_rng(1)
    blank = pd.DataFrame(
        {"policy": np.arange(POLICIES), "exposure": rng.uniform(0.5, 5, POLICIES).round(2)}
    )
    blank = blank.assign(claims=rng.integers(1, 4, POLICIES))
    is_counts = FAMILIES[family].outcome.counts
    if not is_counts:
        # Its mean claim is 1, so that `size` is in money.
        blank["amount"] = 1.0 * blank["claims"]
    model = bm.build_model(read(blank), family, priors=priors, explicit=True)
    trace = pm.sample_prior_predictive(books, model, random_seed=1)
    observed, known = ("claims", "exposure") if is_counts else ("amount", "claims")
    columns = {"policy": np.arange(POLICIES), known: model[known].get_value()}
    made = trace["prior_predictive"][observed].to_numpy()[0]
    truth = pd.DataFrame({name: trace["prior"][name].to_numpy()[0] for name in priors})
    return [pd.DataFrame({**columns, observed: own}) for own in made], truth


def read(book: pd.DataFrame) -> bm.Portfolio:
    return bm.read_portfolio(book, **({"amount_is": "total"} if "amount" in book else {}))


def ranks(simulated: str, fitted: str, books: int, method: str = "nuts") -> pd.DataFrame:
    """One row a book: the ranks of both parameters, and of the log likelihood (Modrák et al.)."""
    level = next(iter(FAMILIES[simulated].hyperpriors))
    priors = {level: SIZE_LEVEL if level == "size" else COUNT_LEVEL, "dispersion": DISPERSION}
    made, truth = simulated_books(simulated, priors, books)
    found = []
    for seed, (book, true) in enumerate(zip(made, np.log(truth.to_numpy()), strict=True)):
        own = dict(priors)
        if level == "size":
            # The prior is stated in mean claims of the book, and must stay the same in money.
            shift = np.log(book["amount"].sum() / book["claims"].sum())
            own[level], true = f"lognormal:{-shift},0.4", true - [shift, 0]
        fit = bm.fit(read(book), fitted, priors=own, method=method, draws=500, chains=2, seed=seed)
        vectors = np.vstack([true, fit.draws[::10][:RANKS]])
        values = np.c_[vectors, fit.likelihood.totals(vectors)]
        found.append((values[1:] < values[0]).sum(axis=0))
    return pd.DataFrame(found, columns=[*priors, "log likelihood"])


def p_values(found: pd.DataFrame) -> pd.Series:
    """Of a chi-squared test of uniform ranks."""
    bins = found * BINS // (RANKS + 1)
    return bins.apply(lambda own: stats.chisquare(np.bincount(own, minlength=BINS)).pvalue)


def passes(found: pd.DataFrame) -> bool:
    return bool(p_values(found).min() > FALSE_ALARMS / len(found.columns))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=500)
    count = parser.parse_args().books
    warnings.simplefilter("ignore")
    as_expected = True
    for simulated, fitted in [
        *zip(HIERARCHIES, HIERARCHIES, strict=True),
        (HIERARCHIES[0], Spoilt.name),
    ]:
        table = ranks(simulated, fitted, count)
        shown = ", ".join(f"{name} {p:.2g}" for name, p in p_values(table).items())
        print(f"{fitted} {'passes' if passes(table) else 'fails'}. p: {shown}", flush=True)
        as_expected &= passes(table) == (simulated == fitted)
    sys.exit(not as_expected)
