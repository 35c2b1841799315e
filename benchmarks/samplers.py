"""Whether the two samplers agree on every family and part, and their speed beside Bambi's."""

import argparse
import io
import statistics
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks import peer_fits
from benchmarks.panels import FACTORS, Truth
from benchmarks.timing import ROOT, command, real_data

TABLE, PANEL = "a count table", "a panel"
MODELS = {
    "poisson": PANEL,
    "poisson-exponential": PANEL,
    "poisson-gamma": TABLE,
    "geometric-beta": TABLE,
    "poisson-ig+varying": PANEL,
    "poisson-lognormal+trend": PANEL,
    "poisson-sichel": TABLE,
    "poisson-gamma+varying+trend+ageing+pairs": PANEL,
    "exponential-invgamma": PANEL,
    "gamma+lasting": PANEL,
    "lognormal": PANEL,
}


def panel() -> bm.Portfolio:
    pairs = np.random.default_rng(0).normal(0, 0.2, (5, 4))
    rows = Truth(1000, rate=0.5, ageing=0.8, levels=0.05 * np.arange(5), pairs=pairs).draw(1)
    rng = np.random.default_rng(2)
    mean_claim = 1000 * rng.lognormal(0, 0.5, 1000)[rows["policy"]]
    rows["amount"] = rng.gamma(2 * rows["claims"], mean_claim / 2)
    return bm.read_portfolio(rows, factors=FACTORS)


def agreement() -> None:
    """Print the largest gap between the posterior means, and the range of the spreads' ratios."""
    books = {TABLE: bm.read_portfolio(ROOT / "data" / "portfolio-1.csv"), PANEL: panel()}
    for name, book in MODELS.items():
        fits = [bm.fit(books[book], name, sampler=sampler) for sampler in ("native", "pymc")]
        native, pymc = (fit.estimates for fit in fits)
        error = native["std_error"] * np.sqrt(1 / native["ess_bulk"] + 1 / pymc["ess_bulk"])
        gaps = ((pymc["estimate"] - native["estimate"]) / error).abs()
        ratios = pymc["std_error"] / native["std_error"]
        print(
            f"{name} on {book}: {len(gaps)} parameters, within {gaps.max():.1f} Monte Carlo errors;"
            f" spreads {ratios.min():.2f} to {ratios.max():.2f} times the native sampler's;"
            f" converged: {all(fit.converged for fit in fits)}",
            flush=True,
        )


def speed(bambi_draws: int) -> None:
    """Time whole commands on Belgium's book. The first of each side fills its cache."""
    fit = ["-m", "bayesbm", "fit", real_data("belgium-1997.parquet"), "--format", "csv"]
    fit += ["--factors", ",".join(peer_fits.FACTORS), "--amount", "none"]
    speeds = {}
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name)

        def ours(sampler: str, rounds: int) -> tuple[float, float]:
            runs = [command(*fit, "--sampler", sampler, cache=cache) for _ in range(rounds)]
            ess = pd.read_csv(io.StringIO(runs[0][1]))["ess_bulk"].min()
            return ess, statistics.median(seconds for seconds, _ in runs)

        speeds["native, cold"] = ours("native", 1)
        speeds["native"] = ours("native", 5)
        speeds["pymc"] = ours("pymc", 1)
        seconds, printed = command("-m", "benchmarks.peer_fits", "bambi", bambi_draws, cache=cache)
        speeds["Bambi"] = float(printed.split()[-1]), seconds
    table = pd.DataFrame(speeds, index=["smallest bulk ESS", "seconds"]).T
    table["a second"] = table["smallest bulk ESS"] / table["seconds"]
    table["times Bambi"] = table["a second"] / table["a second"]["Bambi"]
    print(table.round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["agreement", "speed"], help="speed needs `peers`.")
    parser.add_argument("--draws", type=int, default=1000, help="Bambi's draws in each chain.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.measure == "agreement":
        agreement()
    else:
        speed(arguments.draws)
