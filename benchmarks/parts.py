"""On simulated panels: each part's coverage, how often it is chosen, and the checks' alarms."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import bayesbm as bm
from benchmarks.panels import CARS, FACTORS, ZONES, Truth

PLAIN = Truth()


def walk(seed: int) -> np.ndarray:
    """Log levels that fall by 3% a year, give or take 6%. The last is the next year's."""
    return np.random.default_rng([1, seed]).normal(-0.03, 0.06, PLAIN.years + 1).cumsum()


def effects(seed: int) -> np.ndarray:
    return np.random.default_rng([2, seed]).normal(0, 0.25, (len(ZONES), len(CARS)))


def read(truth: Truth, seed: int, factors: str = FACTORS) -> bm.Portfolio:
    return bm.read_portfolio(truth.draw(seed), factors=factors)


def covers(rows: pd.DataFrame | pd.Series, values: np.ndarray | float) -> float:
    return float(np.mean((rows["lower"] <= values) & (values <= rows["upper"])))


def coverage(seed: int, method: str) -> dict[str, float]:
    def fitted(truth: Truth, part: str) -> bm.Fit:
        return bm.fit(read(truth, seed), f"poisson-gamma+{part}", method=method, draws=250)

    found = {}
    for ageing in (0.8, 0.97):
        summary = fitted(replace(PLAIN, ageing=ageing), "ageing").summary().set_index("parameter")
        found[f"ageing {ageing}"] = covers(summary.loc["ageing"], ageing)
    levels, true = bm.tariff(fitted(replace(PLAIN, levels=walk(seed)), "trend")), walk(seed)
    rows, true = levels.tables["levels"], np.exp(true - true[-2])
    found["past levels"] = covers(rows[:-2], true[:-2])
    found["next level"] = covers(rows.iloc[-1], true[-1])
    rows = bm.tariff(fitted(replace(PLAIN, pairs=effects(seed)), "pairs")).frame
    found["interactions"] = covers(
        rows[rows["factor"] == "zone:car"], np.exp(effects(seed)).ravel()
    )
    return found


def kept(truth: Truth, seed: int) -> dict[str, float]:
    found = bm.compare(
        read(truth, seed), ["poisson-gamma"], method="ml", parts="trend,pairs,ageing"
    )
    return found.tables["parts"][1:].set_index("part")["kept"].to_dict()


def failed(truth: Truth, seed: int, family: str = "poisson-gamma") -> dict[str, float]:
    fit = bm.fit(read(truth, seed, f"{FACTORS},age"), family, method="ml", draws=50)
    found = bm.tariff_check(fit).frame.set_index("check")["verdict"] == "failed"
    return found.to_dict() | {"any": found.any()}


def truths(seed: int) -> Iterator[tuple[str, Truth]]:
    yield "none", PLAIN
    yield "a rise of 8% a year", replace(PLAIN, levels=0.08 * np.arange(PLAIN.years))
    yield "interactions", replace(PLAIN, pairs=effects(seed))
    yield "ageing 0.7", replace(PLAIN, ageing=0.7)


def mean_of(books: int, measure: Callable[[int], dict[str, dict[str, float]]]) -> str:
    each = pd.concat(pd.DataFrame(measure(seed)).T.astype(float) for seed in range(books))
    return (100 * each.groupby(level=0, sort=False).mean()).round(1).to_string()


def choices(seed: int) -> dict[str, dict[str, float]]:
    short = {f"none, {years} years": replace(PLAIN, years=years) for years in (1, 2)}
    return {name: kept(truth, seed) for name, truth in (dict(truths(seed)) | short).items()}


def alarms(seed: int) -> dict[str, dict[str, float]]:
    known = dict(truths(seed))
    faults = {name: known[name] for name in ("a rise of 8% a year", "ageing 0.7")}
    faults |= {
        "a U-shaped age": replace(PLAIN, bend=0.8),
        "exposure^0.7": replace(PLAIN, power=0.7),
    }
    sound = {"sound": PLAIN, "sound, 300 policies": replace(PLAIN, policies=300)}
    sound["sound, shape 0.3"] = replace(PLAIN, shape=0.3)
    sound["sound, claimants leave"] = replace(PLAIN, policies=20_000, lapses=0.35)
    faults["no persistence"] = replace(PLAIN, ageing=0.01)
    found = {name: failed(truth, seed) for name, truth in (sound | faults).items()}
    whole = replace(PLAIN, ageing=0.7, levels=walk(seed))
    return {"sound, with parts": failed(whole, seed, "poisson-gamma+trend+ageing"), **found}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=200)
    parser.add_argument("--only", choices=["coverage", "choices", "alarms"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    measures = {
        "coverage": lambda seed: {method: coverage(seed, method) for method in ("ml", "nuts")},
        "choices": choices,
        "alarms": alarms,
    }
    for title, measure in measures.items():
        if options.only in (None, title):
            print(f"{title}, in per cent\n{mean_of(options.books, measure)}", flush=True)
