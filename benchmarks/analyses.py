"""Fits, tables, experts, the band and scales, each against a peer in the same run."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

import bayesbm as bm
from bayesbm import bundled
from bayesbm.experts.owa import Losses
from bayesbm.experts.owa_weights import owa_weights
from bayesbm.families.history import History
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.sensitivity.band import DistortedBand
from bayesbm.sensitivity.distortions import PowerDistortion
from benchmarks.timing import report, timed

PORTFOLIO = bundled.DATA / "portfolio-1.csv"


def start_up() -> None:
    def python(*arguments: str) -> float:
        return timed(lambda: subprocess.run([sys.executable, *arguments], capture_output=True), 5)[
            0
        ]

    report(
        "--help",
        python("-m", "bayesbm", "--help"),
        python("-c", "import pandas"),
        "importing pandas",
    )


def portfolio_size() -> None:
    chances = stats.nbinom(0.77, 3.4 / 4.4).pmf(np.arange(6))

    def fit(policies: float) -> float:
        table = pd.DataFrame({"claims": range(6), "policies": (policies * chances).round()})
        return timed(lambda: bm.fit(table), 2)[0]

    report("NUTS on 100 million policies", fit(1e8), fit(1e4), "10 thousand")


def tables_and_scale() -> bm.Fit:
    portfolio = bm.read_portfolio(PORTFOLIO)
    for family in ("poisson-ig", "geometric-beta", "poisson-gamma"):
        sampling, fit = timed(lambda family=family: bm.fit(portfolio, family), 2)
        steps = (
            {"net": {}}
            if family == "geometric-beta"
            else {"net": {}, "Esscher": {"collective": "esscher:0.1"}}
        )
        for name, options in steps.items():
            table = timed(
                lambda f=fit, o=options: bm.premium_table(f, max_years=10, max_claims=9, **o), 3
            )
            report(f"10 × 10 {name} table, {family}", table[0], sampling, "its sampling")
        scale = timed(lambda fit=fit: bm.class_scale(fit, "-1/+5:23"), 3)[0]
        report(f"23-class Bayes scale, {family}", scale, sampling, "its sampling")
    return fit


def experts() -> None:
    rng = np.random.default_rng(1)
    shape, rate = rng.uniform(0.5, 3, 50), rng.uniform(3, 20, 50)
    confidence = rng.dirichlet(np.full(50, 3.0))
    priors = [bm.PoissonGamma(*pair) for pair in zip(shape, rate, strict=True)]
    for owa in ("hurwicz:0.7", "median"):
        ours, result = timed(lambda owa=owa: bm.pool_experts(priors, owa, confidence=confidence), 3)
        frame, weights = result.to_frame(), owa_weights(owa, 50)
        updated = rate + frame[["years"]].to_numpy(float)
        mean = (shape + frame[["claims"]].to_numpy()) / updated

        def objective(premium, cell, weights=weights, mean=mean, updated=updated):
            losses = confidence * ((premium - mean[cell]) ** 2 + mean[cell] / updated[cell])
            return np.sort(losses)[::-1] @ weights

        def search(mean=mean, objective=objective):
            return [
                optimize.differential_evolution(
                    objective, [(0, row.max())], (cell,), rng=1, tol=1e-8
                ).fun
                for cell, row in enumerate(mean)
            ]

        peer, found = timed(search)
        solver = timed(Losses(mean, mean / updated, confidence, weights).minimise, 3)[0]
        report(f"Pooling 50 experts by {owa}, the solver", solver, peer, "differential evolution")
        report(f"Pooling 50 experts by {owa}, the whole call", ours, peer, "differential evolution")
        excess = max(
            objective(p, cell) / found[cell] - 1 for cell, p in enumerate(frame["premium"])
        )
        print(f"  our objective exceeds the search's by at most {excess:.1e}")


def band(fit: bm.Fit) -> None:
    shape, rate = (
        fit.idata.posterior[name].to_numpy().ravel()[:1000] for name in ("shape", "rate")
    )
    model, years, claims = (
        bm.PoissonGamma(shape, rate),
        np.repeat(np.arange(1, 6), 5),
        np.tile(range(5), 5),
    )
    ends = DistortedBand(PremiumRule.of(), PowerDistortion(1.5, True), PowerDistortion(1.5, False))

    def premium(a, b, t, k, tail):
        def integral(power):
            def density(x):
                return x ** (a - 1 + k + power) * np.exp(-(b + t) * x) * tail(a, b * x) ** 0.5

            return integrate.quad(density, 0, np.inf, epsabs=0, epsrel=1e-8)[0]

        return integral(1) / integral(0)

    def by_quad():
        return [
            [
                [premium(a, b, t, k, tail) for t, k in zip(years, claims, strict=True)]
                for a, b in zip(shape, rate, strict=True)
            ]
            for tail in (special.gammaincc, special.gammainc)
        ]

    ours = timed(lambda: bm.prior_sensitivity(model, concave=1.5, convex=1.5), 3)[0]
    peer, expected = timed(by_quad)
    report("5 × 5 band over 1,000 draws", ours, peer, "quad")
    cells = History.of(years, claims)
    found = ends.bounds(model, cells, ends.rule.premiums(model, cells)[0])
    difference = np.abs(np.array([found["min"], found["max"]]) / expected - 1).max()
    print(f"  largest relative difference {difference:.1e}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    start_up()
    experts()
    band(tables_and_scale())
    portfolio_size()
