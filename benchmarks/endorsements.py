"""Whether an endorsed run has the right total premium, on books with a known next year."""

import argparse
import itertools
import re
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
from scipy import stats

from bayesbm.pricing.effect import Effect
from bayesbm.report.review import verdict_on
from bayesbm.study.running import study_from
from bayesbm.study.steps import carry_out
from benchmarks.faulty_books import FAULTS, FEATURES, draw_book

TOLERANCE = 0.05
KINDS = ("sound", "ordinary features", "one fault", "pair with a fault", "fault, and its remedy")


def plan(rounds: int) -> list[tuple[str, tuple[str, ...]]]:
    """Each round has 20 sound books, each trait 3 times, every pair, and each remedy twice."""
    books = [(KINDS[0], ())] * 20
    for traits in [
        *[(t,) for t in FAULTS + FEATURES] * 3,
        *itertools.combinations(FAULTS + FEATURES, 2),
    ]:
        books.append((KINDS[1 + len(traits)] if {*traits} & {*FAULTS} else KINDS[1], traits))
    return (books + [(KINDS[4], (fault,)) for fault in FAULTS] * 2) * rounds


def run_book(seed: int, kind: str, traits: tuple[str, ...]) -> dict[str, object]:
    warnings.simplefilter("ignore")
    book = draw_book(seed, traits)
    options = book.informed_options if kind == KINDS[4] else book.options
    with tempfile.TemporaryDirectory() as scratch:
        book.rows.to_parquet(path := Path(scratch, "book.parquet"))
        # The default run, without the drawing of its report.
        study, _ = study_from(path, {"method": "ml", "draws": 100, **options})
        contents, _ = carry_out(study, path.name, is_default=True, scratch=Path(scratch))
    verdict, (effect,) = verdict_on(contents), contents.results_of(Effect).values()
    checks = verdict.frame.set_index("check")
    withheld = [check.check for check in verdict.checks if check.doubt and check.passed is None]
    return {
        "seed": seed,
        "kind": kind,
        "book": book.description,
        "model": contents.fit.family,
        "endorsed": verdict.status == "endorsed",
        "error": effect.frame["premium"].iloc[-1] / book.true_cost - 1,
        "stated_margin": re.search(r"\d+%", checks["detail"]["precision"])[0],
        "reasons": verdict.failed or withheld,
    }


def share(successes: pd.Series) -> str:
    low, high = stats.binomtest(int(successes.sum()), len(successes)).proportion_ci()
    return (
        f"{successes.sum()} of {len(successes)}, or {successes.mean():.1%} "
        f"(95% interval {low:.1%} to {high:.1%})"
    )


def summarise(books: pd.DataFrame) -> None:
    books = books.assign(right=books["error"].abs() <= TOLERANCE)
    books["endorsed_and_right"] = books["endorsed"] & books["right"]
    by_kind = books.groupby("kind")[["right", "endorsed", "endorsed_and_right"]].sum()
    print(by_kind.assign(books=books["kind"].value_counts()).loc[list(KINDS)].to_string())
    endorsed, sound = books[books["endorsed"]], books[books["kind"] == KINDS[0]]
    print(f"Endorsed books within {TOLERANCE:.0%} of the true cost: {share(endorsed['right'])}")
    print(f"Sound books endorsed: {share(sound['endorsed'])}")
    print(f"Sampling error of a sound book's total: {sound['error'].std():.1%}")
    for kind in (KINDS[0], KINDS[1], KINDS[4]):
        reasons = Counter(itertools.chain(*books["reasons"][books["kind"] == kind]))
        print(f"Not endorsed, {kind}: {dict(reasons)}")
    wrong = endorsed[~endorsed["right"]][["seed", "book", "model", "error", "stated_margin"]]
    print("Wrong endorsements:", wrong.round(3).to_string(index=False), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="Each has 93 books.")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--out", type=Path, help="Writes each book's result to this CSV file.")
    arguments = parser.parse_args()
    kinds, traits = zip(*plan(arguments.rounds), strict=True)
    seeds = range(arguments.first_seed, arguments.first_seed + len(kinds))
    with ProcessPoolExecutor(arguments.processes) as pool:
        results = pd.DataFrame(pool.map(run_book, seeds, kinds, traits))
    if arguments.out:
        results.to_csv(arguments.out, index=False)
    summarise(results)
