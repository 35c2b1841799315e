"""How often a default run endorses a sound panel, and which checks stand in the way."""

import argparse
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import bayesbm as bm
from benchmarks.panels import FACTORS, Truth

BOOKS = {
    "4,000 policies over five years": Truth(),
    "20,000 over two years, at a third of the frequency": Truth(20_000, years=2, rate=0.1),
    "300 over five years": Truth(300),
}


def verdicts(truth: Truth, books: int, folder: Path) -> tuple[Counter[str], Counter[str]]:
    """The statuses, and the checks that failed."""
    statuses, failures = Counter(), Counter()
    for seed in range(books):
        rows = truth.draw(seed)
        amounts = np.random.default_rng([seed, 1]).gamma(2 * rows["claims"], 500)
        rows.assign(amount=amounts).to_csv(folder / "book.csv", index=False)
        found = bm.run(folder / "book.csv", folder / "out", factors=FACTORS, method="ml", draws=100)
        statuses[found.verdict.status] += 1
        failures.update(found.verdict.failed)
    return statuses, failures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=20)
    books = parser.parse_args().books
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        for name, truth in BOOKS.items():
            print(f"{name}:", *map(dict, verdicts(truth, books, Path(scratch))), flush=True)
