"""The search for rules: its time against a default run, and its heuristic against enumeration."""

import statistics
import tempfile
from pathlib import Path

import bayesbm as bm
from bayesbm import limits
from benchmarks.timing import ROOT, command, report

MODELS = ["poisson-gamma:shape=0.8,rate=3.4", "poisson-ig:mean=0.08,dispersion=1.5"]
MODELS += ["poisson-gamma:shape=1.2,rate=1"]
TERMS: list[dict] = [{}, {"horizon": 15}, {"min_step": 1.05, "floor": 0.6, "cap": 2}]


def times(rounds: int = 3) -> None:
    """Whole commands, after a run that fills the caches."""
    with tempfile.TemporaryDirectory() as name:
        run = ("-m", "bayesbm", "run", ROOT / "data" / "portfolio-1.csv", "--out", name)
        search = ("-m", "bayesbm", "search", Path(name) / "fit.nc", "--classes")
        shaped = ("--min-step", 1.03, "--floor", 0.5, "--cap", 2.5)
        cases = {"run": run}
        for classes in (8, 23):
            cases[f"{classes} classes"] = (*search, classes)
            cases[f"{classes} classes, constrained"] = (*search, classes, *shaped)
            cases[f"{classes} classes, horizon 20"] = (*search, classes, "--horizon", 20)
        command(*run)
        found = [[command(*own)[0] for own in cases.values()] for _ in range(rounds)]
    peer, *ours = map(statistics.median, zip(*found, strict=True))
    for case, seconds in zip(list(cases)[1:], ours, strict=True):
        report(case, seconds, peer, "a default run")


def error(model: str, classes: int, **options: object) -> float:
    return bm.search_rules(model, classes, **options).frame["weighted_error"][0]


def gaps() -> None:
    """Over the exact optimum at 5 classes; beyond, over the best of another, longer search."""
    for classes in (5, 8, 23):
        found = []
        for model, terms in ((model, terms) for model in MODELS for terms in TERMS):
            best = error(model, classes, seed=2, effort=1 if classes == 5 else 5, **terms)
            most, limits.ENUMERATED_RULES = limits.ENUMERATED_RULES, 0
            own = error(model, classes, **terms)
            limits.ENUMERATED_RULES = most
            found.append(own / min(best, own) - 1)
        equal = sum(gap < 1e-9 for gap in found)
        print(
            f"{classes} classes: as good in {equal} of {len(found)}; at worst {max(found):.4%} more"
        )


if __name__ == "__main__":
    times()
    gaps()
