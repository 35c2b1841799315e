"""Belgium's portfolio side by side with glum, statsmodels and Bambi. Needs the `peers` extra."""

import argparse
import io
import statistics
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import bayesbm as bm
from benchmarks import peer_fits
from benchmarks.timing import command, real_data, report, timed

FIT = ["-m", "bayesbm", "fit", real_data("belgium-1997.parquet"), "--format", "csv"]
FIT += ["--factors", ",".join(peer_fits.FACTORS), "--amount", "none"]
PEER = ["-m", "benchmarks.peer_fits"]
_ROUNDS = 7


def maximum_likelihood(portfolio: bm.Portfolio, data: pd.DataFrame) -> None:
    def with_reading() -> bm.Fit:
        return bm.fit(bm.read_portfolio(data, factors=peer_fits.FACTORS), method="ml")

    alone, fit = timed(lambda: bm.fit(portfolio, method="ml"), 7)
    peer, coefficients = timed(lambda: peer_fits.by_glum(data), 7)
    report("ML", alone, peer, "glum")
    report("ML with reading and checking the DataFrame", timed(with_reading, 7)[0], peer, "glum")
    ours = fit.summary().set_index("parameter")["estimate"]["fuel[gasoline]"]
    print(f"  fuel[gasoline] is {ours:.5f} against {coefficients['fuel[gasoline]']:.5f}")
    rounds = [(command(*FIT, "--method", "ml")[0], command(*PEER, "glum")[0]) for _ in range(6)]
    report("ML as a whole command", *map(statistics.median, zip(*rounds[1:], strict=True)), "glum")
    peer, reached = timed(lambda: peer_fits.by_statsmodels(data))
    report("ML", alone, peer, "statsmodels")
    print(f"  log-likelihood {fit.log_likelihood:.3f} against {reached:.3f}", flush=True)


def nuts(portfolio: bm.Portfolio, bambi_draws: int) -> None:
    """Each side's first command starts with an empty cache, and fills it for the others."""
    speeds = {}
    with tempfile.TemporaryDirectory() as name:
        cache = Path(name)
        cold = command(*FIT, cache=cache)
        warm = [command(*FIT, cache=cache)[0] for _ in range(_ROUNDS)]
        own_ess = pd.read_csv(io.StringIO(cold[1]))["ess_bulk"].min()
        speeds["bayesbm, cold command"] = own_ess, cold[0]
        seconds, fit = timed(lambda: bm.fit(portfolio), 3)
        speeds["bayesbm, fit() alone"] = fit.summary()["ess_bulk"].min(), seconds
        for state in ("cold", "whole"):
            seconds, printed = command(*PEER, "plain_graph", cache=cache)
            ess, sampling = map(float, printed.split())
            speeds[f"plain graph, {state} command"] = ess, seconds
        speeds["plain graph, sampling alone"] = ess, sampling
        if bambi_draws:
            command(*PEER, "bambi", 4, cache=cache)
            seconds, printed = command(*PEER, "bambi", bambi_draws, cache=cache)
            speeds["Bambi, whole command"] = float(printed), seconds
        # Bambi takes long enough for the machine's speed to change, so we run on both sides of it.
        warm += [command(*FIT, cache=cache)[0] for _ in range(_ROUNDS)]
    speeds = {"bayesbm, whole command": (own_ess, statistics.median(warm)), **speeds}
    print("Our warm commands, in seconds:", ", ".join(f"{own:.2f}" for own in warm))
    table = pd.DataFrame(speeds, index=["smallest bulk ESS", "seconds"]).T
    table["a second"] = table["smallest bulk ESS"] / table["seconds"]
    if bambi_draws:
        table["times Bambi"] = table["a second"] / table["a second"].iloc[-1]
    print(table.round(2).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--draws", type=int, default=1000, help="Bambi's draws and tuning steps; 0 skips it."
    )
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    belgium = peer_fits.belgium()
    read = bm.read_portfolio(belgium, factors=peer_fits.FACTORS)
    maximum_likelihood(read, belgium)
    nuts(read, draws)
