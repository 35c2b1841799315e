"""Belgium's portfolio side by side with glum and statsmodels. Needs the `peers` extra."""

import statistics
import warnings

import pandas as pd

import bayesbm as bm
from benchmarks import peer_fits
from benchmarks.timing import command, real_data, report, timed

FIT = ["-m", "bayesbm", "fit", real_data("belgium-1997.parquet"), "--format", "csv"]
FIT += ["--factors", ",".join(peer_fits.FACTORS), "--amount", "none"]
PEER = ["-m", "benchmarks.peer_fits"]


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    belgium = peer_fits.belgium()
    read = bm.read_portfolio(belgium, factors=peer_fits.FACTORS)
    maximum_likelihood(read, belgium)
