"""Simulates the tutorial's book into data/, without the product's own code."""

from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).resolve().parent.parent / "data"
POLICIES, YEARS, UNSEEN_YEARS = 16_000, range(2021, 2026), 6
REGIONS = {"city": 1.3, "suburb": 1.0, "rural": 0.8}
VEHICLES = {"small": 0.85, "family": 1.0, "sports": 1.4}
CLAIM_SIZES = {"small": 1700, "family": 2000, "sports": 3000}
# Of the gamma law of a policyholder's own risk, which lasts.
SHAPE = 1.3


def simulate() -> tuple[pd.DataFrame, pd.DataFrame]:
    """The policies by year, and the listing of their claims."""
    rng, rules = np.random.default_rng(1), pd.read_csv(DATA / "motor-rules.csv")
    moves = rules[["0", "1", "2", "3+"]].to_numpy()
    book = pd.DataFrame({"policy": [f"M{number:05d}" for number in range(1, POLICIES + 1)]})
    book["region"] = rng.choice(list(REGIONS), POLICIES, p=[0.3, 0.45, 0.25])
    book["vehicle"] = rng.choice(list(VEHICLES), POLICIES, p=[0.35, 0.55, 0.1])
    rate = 0.1 * book["region"].map(REGIONS) * book["vehicle"].map(VEHICLES)
    rate *= rng.gamma(SHAPE, 1 / SHAPE, POLICIES)
    joins = rng.integers(YEARS[0] - UNSEEN_YEARS, YEARS[-1] + 1, POLICIES)
    born = joins - 18 - rng.triangular(0, 15, 62, POLICIES).astype(int)
    held, is_gone, years = np.full(POLICIES, 4), np.zeros(POLICIES, bool), []
    for year in range(joins.min(), YEARS[-1] + 1):
        is_there, leaves = (joins <= year) & ~is_gone, rng.random(POLICIES) < 0.04
        is_short = (joins == year) | leaves
        days = np.where(is_short, rng.integers(30, 366, POLICIES), 365) * is_there
        by_age = np.exp(0.9 * ((year - born - 52) / 32) ** 2)
        claims = rng.poisson(rate * by_age * days / 365)
        rows = book.assign(year=year, days=days, age=year - born, claims=claims, **{"class": held})
        years.append(rows[is_there & (year in YEARS)])
        held = np.where(is_there, moves[held - 1, np.minimum(claims, 3)], held)
        is_gone |= is_there & leaves
    rows = pd.concat(years).sort_values(["policy", "year"], ignore_index=True)
    listing = rows.loc[rows.index.repeat(rows["claims"])]
    sizes = listing["vehicle"].map(CLAIM_SIZES) * rng.lognormal(-0.605, 1.1, len(listing))
    listing = listing[["policy", "year"]].assign(paid=sizes.round(2))
    return rows[["policy", "year", "days", "age", "region", "vehicle", "class"]], listing


if __name__ == "__main__":
    for name, frame in zip(("policies", "claims"), simulate(), strict=True):
        packed = {"method": "gzip", "mtime": 0}
        frame.to_csv(DATA / f"motor-{name}.csv.gz", index=False, compression=packed)
