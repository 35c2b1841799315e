"""Reducing, fitting and pricing simulated books, against DuckDB's own read, group and write."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.timing import report, timed

PART_ROWS, YEARS = 2_500_000, 5
FACTORS = "region,vehicle"


def simulate(folder: Path, rows: int, spread: float | None) -> None:
    """With a `spread` of the policies' log mean claims, it has lognormal amounts too."""
    folder.mkdir()
    for part in range(rows // PART_ROWS):
        rng, policies = np.random.default_rng(part), PART_ROWS // YEARS
        region, vehicle = (rng.integers(0, levels, policies).repeat(YEARS) for levels in (10, 5))
        exposure = np.where(rng.random(PART_ROWS) < 0.8, 12, rng.integers(1, 12, PART_ROWS)) / 12
        risk = rng.gamma(1.5, 1 / 1.5, policies).repeat(YEARS)
        columns = {
            "policy": (part * policies + np.arange(policies)).repeat(YEARS),
            "year": np.tile(np.arange(2020, 2020 + YEARS), policies),
            "exposure": exposure,
            "claims": rng.poisson(0.08 * np.exp(0.05 * region + 0.1 * vehicle) * risk * exposure),
            "region": pd.Categorical.from_codes(region, list("ABCDEFGHIJ")),
            "vehicle": pd.Categorical.from_codes(vehicle, list("vwxyz")),
        }
        if spread is not None:
            row = np.arange(PART_ROWS).repeat(columns["claims"])
            centres = 7 + 0.1 * vehicle + rng.normal(0, spread, policies).repeat(YEARS)
            amounts = np.bincount(row, rng.lognormal(centres[row], 1.2), PART_ROWS)
            columns["amount"] = amounts.round(2)
        pd.DataFrame(columns).to_parquet(folder / f"part-{part}.parquet")


def book_in(folder: Path) -> Path:
    return folder / "book.csv" if (folder / "book.csv").exists() else folder / "book"


def engine(folder: Path) -> None:
    """The least that pricing needs: one row a policy, with its sums and its latest factors."""
    book = book_in(folder)
    source = "read_parquet" if book.is_dir() else "read_csv"
    with duckdb.connect(
        config={"memory_limit": "2GB", "temp_directory": str(folder / "spill")}
    ) as con:
        con.execute("SET enable_progress_bar = false")
        con.sql(
            "SELECT policy, sum(COLUMNS('exposure|claims|amount')), arg_max(region, year), "
            f"arg_max(vehicle, year) FROM {source}(?) GROUP BY policy",
            params=[str(book / "*.parquet" if book.is_dir() else book)],
        ).write_parquet(str(folder / "engine.parquet"))


def convert(folder: Path) -> None:
    duckdb.execute("SET enable_progress_bar = false")
    duckdb.read_parquet(str(folder / "book" / "*.parquet")).write_csv(str(folder / "book.csv"))


def fit(folder: Path) -> None:
    portfolio = bm.read_portfolio(book_in(folder), factors=FACTORS)
    fitted = bm.fit(portfolio, method="ml", severity=portfolio.amounts is not None)
    if fitted.severity:
        print(f"Sizes: {fitted.severity.family}")
    bm.save_fit(fitted, folder / "fit.nc")


def price(folder: Path) -> None:
    bm.price(folder / "fit.nc", book_in(folder), folder / "prices.parquet")


def measured(
    step: str, folder: Path, module: str = "benchmarks.large_books"
) -> tuple[float, float]:
    """Seconds without the imports, and peak memory in GB, in a process of its own."""
    arguments = [sys.executable, "-m", module, "--step", step, "--folder", str(folder)]
    _, status, usage = os.wait4(os.spawnv(os.P_NOWAIT, sys.executable, arguments), 0)
    if status:
        sys.exit(f"The step {step} failed.")
    return float((folder / "seconds").read_text()), usage.ru_maxrss * 1024 / 1e9


def compare(millions: int, as_csv: bool, spread: float | None) -> None:
    with tempfile.TemporaryDirectory() as name:
        simulate(Path(name) / "book", millions * 10**6, spread)
        if as_csv:
            measured("convert", Path(name))
        peer, fitting, pricing = (measured(step, Path(name)) for step in ("engine", "fit", "price"))
    report(f"{millions} million rows, priced", pricing[0], peer[0], "the engine")
    report("  reduced, fitted and priced", fitting[0] + pricing[0], peer[0], "the engine")
    print(
        f"  peak memory {max(fitting[1], pricing[1]):.2f} GB; the engine's {peer[1]:.2f} GB",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[10, 100])
    parser.add_argument(
        "--step", choices=["convert", "engine", "fit", "price"], help=argparse.SUPPRESS
    )
    parser.add_argument("--csv", action="store_true", help="one CSV file, not Parquet parts")
    parser.add_argument("--costs", type=float, help="add amounts, whose log means spread by this")
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step:
        loaded = [bm.fit, bm.price, bm.save_fit]  # imports are lazy, and are not to be timed
        seconds = timed(lambda: globals()[options.step](options.folder))[0]
        (options.folder / "seconds").write_text(str(seconds))
    else:
        for millions in options.millions:
            compare(millions, options.csv, options.costs)
