"""Fitting with ageing and pricing, on books in which nearly every history is distinct."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import bayesbm as bm
from bayesbm.families.ageing import AgeingGamma

PART_POLICIES, YEARS, AGEING = 500_000, 5, 0.85


def simulate(folder: Path, policies: int) -> None:
    folder.mkdir()
    model = AgeingGamma(shape=1.5, rate=1.5, ageing=AGEING)
    for part in range(policies // PART_POLICIES):
        rng, shape = np.random.default_rng(part), (PART_POLICIES, YEARS)
        region, vehicle = (rng.integers(0, levels, (PART_POLICIES, 1)) for levels in (10, 5))
        days = rng.integers(30, 366, shape)
        expected = 0.12 * np.exp(0.05 * region + 0.1 * vehicle) * days / 365
        columns = {
            "policy": (part * PART_POLICIES + np.arange(PART_POLICIES)).repeat(YEARS),
            "year": np.tile(np.arange(2020, 2020 + YEARS), PART_POLICIES),
            "days": days.ravel(),
            "claims": model.simulate(rng, expected, np.ones(shape))[1].ravel().astype(int),
            "region": pd.Categorical.from_codes(region.repeat(YEARS), list("ABCDEFGHIJ")),
            "vehicle": pd.Categorical.from_codes(vehicle.repeat(YEARS), list("vwxyz")),
        }
        pd.DataFrame(columns).to_parquet(folder / f"part-{part}.parquet")


def measured(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak memory in GB of a whole command."""
    start, words = time.perf_counter(), [sys.executable, "-m", "bayesbm", *map(str, arguments)]
    quiet = [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
    _, status, usage = os.wait4(os.posix_spawn(words[0], words, os.environ, file_actions=quiet), 0)
    if status:
        sys.exit(f"This failed: {' '.join(words)}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def engine(folder: Path) -> float:
    """DuckDB's own read, group and write."""
    start = time.perf_counter()
    config = {"memory_limit": "2GB", "temp_directory": str(folder / "spill")}
    with duckdb.connect(config=config) as connection:
        connection.execute("SET enable_progress_bar = false")
        connection.sql(
            "SELECT policy, sum(days), sum(claims), arg_max(region, year), arg_max(vehicle, year) "
            "FROM read_parquet(?) GROUP BY policy",
            params=[str(folder / "book" / "*.parquet")],
        ).write_parquet(str(folder / "engine.parquet"))
    return time.perf_counter() - start


def main(millions: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        book, saved = Path(name) / "book", Path(name) / "fit.nc"
        simulate(book, millions * 10**6)
        days = ["--exposure", "days", "--exposure-unit", "days"]
        model = [
            "--family",
            "poisson-gamma+ageing",
            "--method",
            "ml",
            "--factors",
            "region,vehicle",
        ]
        peer, fitting = engine(Path(name)), measured("fit", book, *days, *model, "--out", saved)
        pricing = measured("price", saved, book, *days, "--out", Path(name) / "prices.parquet")
        fit = bm.load_fit(saved)
    ageing = fit.summary().set_index("parameter")["estimate"]["ageing"]
    print(
        f"{millions} million policies, {len(fit.portfolio.records.policies):,} distinct, ageing "
        f"{ageing:.3f}: fit {fitting[0]:.0f} s in {fitting[1]:.1f} GB, price {pricing[0]:.0f} s in "
        f"{pricing[1]:.1f} GB; {(fitting[0] + pricing[0]) / peer:.0f} times DuckDB's {peer:.1f} s",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    for size in parser.parse_args().millions:
        main(size)
