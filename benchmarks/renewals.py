"""Renewing simulated books under Belgium's rules, against DuckDB's own read, group and write."""

import argparse
import statistics
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.large_books import measured
from benchmarks.timing import report, timed

PART = 1_000_000


def simulate(folder: Path, policies: int, years: int, as_text: bool) -> None:
    folder.mkdir()
    for part in range(policies // PART):
        rng = np.random.default_rng(part)
        names, region = part * PART + rng.permutation(PART), rng.integers(0, 10, PART)
        risk = 0.08 * np.exp(0.05 * region) * rng.gamma(1.5, 1 / 1.5, PART)
        level = np.minimum(rng.geometric(0.2, PART) - 1, 22)
        for year in range(years):
            claims = rng.poisson(risk)
            columns = {
                "policy": np.char.add("P", names.astype(str)) if as_text else names,
                "year": 2020 + year,
                "bm": level,
                "claims": claims,
                "region": pd.Categorical.from_codes(region, list("ABCDEFGHIJ")),
            }
            pd.DataFrame(columns).to_parquet(folder / f"part-{year}-{part}.parquet")
            level = np.clip(level - 1 + 5 * claims, 0, 22)


def engine(folder: Path) -> None:
    """The least that a renewal needs: one row a policy, with its latest class and claims."""
    config = {"memory_limit": "2GB", "temp_directory": str(folder / "spill")}
    with duckdb.connect(config=config) as con:
        con.execute("SET enable_progress_bar = false")
        con.sql(
            "SELECT policy, arg_max(bm, year), arg_max(claims, year) FROM read_parquet(?) "
            "GROUP BY policy",
            params=[str(folder / "book" / "*.parquet")],
        ).write_parquet(str(folder / "engine.parquet"))


def fit(folder: Path) -> None:
    portfolio = bm.read_portfolio(folder / "book" / "part-0-0.parquet", factors="region")
    bm.save_fit(bm.fit(portfolio, method="ml"), folder / "fit.nc")


def renew(folder: Path) -> None:
    bm.renew(folder / "book", "belgium", "bm", folder / "renewal.parquet")


def renew_with_fit(folder: Path) -> None:
    bm.renew(folder / "book", "belgium", "bm", folder / "renewal.parquet", fit=folder / "fit.nc")


def compare(millions: int, years: int, as_text: bool, rounds: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        simulate(Path(name) / "book", millions * 10**6, years, as_text)
        measured("fit", Path(name), "benchmarks.renewals")
        steps = ("engine", "renew", "renew_with_fit")
        found = [
            [measured(s, Path(name), "benchmarks.renewals") for s in steps] for _ in range(rounds)
        ]
    peer = statistics.median(own[0][0] for own in found)
    for position, step in enumerate(steps[1:], start=1):
        seconds, memory = zip(*(own[position] for own in found), strict=True)
        report(
            f"{millions} million policies, {step}", statistics.median(seconds), peer, "the engine"
        )
        ratios = ", ".join(f"{own[position][0] / own[0][0]:.1f}" for own in found)
        print(f"  by round {ratios}; peak memory {max(memory):.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10)
    parser.add_argument("--years", type=int, default=1, help="rows a policy")
    parser.add_argument("--text", action="store_true", help="identifiers are text")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--step", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        loaded = [bm.fit, bm.renew, bm.save_fit]  # imports are lazy, and are not to be timed
        seconds = timed(lambda: globals()[options.step](options.folder))[0]
        (options.folder / "seconds").write_text(str(seconds))
    else:
        compare(options.millions, options.years, options.text, options.rounds)
