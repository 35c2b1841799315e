"""What the benchmarks share."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent


def timed(action: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The shortest time in seconds, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        times.append(time.perf_counter() - start)
    return min(times), result


def command(
    *arguments: object, folder: Path | None = None, cache: Path | None = None
) -> tuple[float, str]:
    """The seconds that a whole Python command takes, and what it prints.

    It imports bayesbm from `folder`, and keeps compiled code in `cache`.
    """
    environment = {
        key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"
    }
    if cache:
        environment["NUMBA_CACHE_DIR"] = str(cache / "numba")
        environment["PYTENSOR_FLAGS"] = f"base_compiledir={cache / 'pytensor'}"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder or ROOT,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done.stdout


def report(name: str, ours: float, peer: float, peer_name: str) -> None:
    ratio = f"1/{peer / ours:,.1f}" if ours < peer / 2 else f"{ours / peer:.2f}"
    print(f"{name}: {ours:.3f} s, {ratio} of {peer_name} ({peer:.3f} s)", flush=True)


def real_data(name: str) -> Path:
    if not (folder := os.environ.get("BAYESBM_REAL_DATA")):
        sys.exit("Set BAYESBM_REAL_DATA to the folder of real portfolios; see docs/benchmarks.md.")
    return Path(folder) / name
