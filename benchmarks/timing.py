"""What the benchmarks share."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def report(name: str, ours: float, peer: float, peer_name: str) -> None:
    ratio = f"1/{peer / ours:,.1f}" if ours < peer / 2 else f"{ours / peer:.2f}"
    print(f"{name}: {ours:.3f} s, {ratio} of {peer_name} ({peer:.3f} s)", flush=True)


def real_data(name: str) -> Path:
    if not (folder := os.environ.get("BAYESBM_REAL_DATA")):
        sys.exit("Set BAYESBM_REAL_DATA to the folder of real portfolios; see docs/benchmarks.md.")
    return Path(folder) / name
