"""Whole commands, side by side with an earlier commit. Needs a git checkout."""

import argparse
import io
import statistics
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.timing import ROOT, command, real_data

RELEASE = "df05d0b"


def cases(out: Path) -> dict[str, list[object]]:
    belgium = [real_data("belgium-1997.parquet"), "--factors", "coverage,fuel,use,sex,age_band"]
    france = [real_data("france-1999-2007.parquet"), "--factors", "Usage,VehType,VehPower"]
    motor = [ROOT / "data" / "motor-policies.csv.gz", "--amount", "paid", "--exposure", "days"]
    motor += ["--claims-file", ROOT / "data" / "motor-claims.csv.gz", "--exposure-unit", "days"]
    motor += ["--factors", "region,vehicle", "--smooth", "age"]
    return {
        "run on the motor book": ["run", *motor, "--out", out],
        "run on portfolio 1": ["run", ROOT / "data" / "portfolio-1.csv", "--out", out],
        "run on Germany's table": ["run", ROOT / "data" / "germany.csv", "--out", out],
        "run on Belgium": ["run", *belgium, "--out", out],
        "run on France": ["run", *france, "--out", out],
        "fit on France": ["fit", *france, "--family", "poisson-gamma+varying"],
    }


def main(commit: str, rounds: int, only: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "earlier", filter="data")
        for number, (title, arguments) in enumerate(cases(scratch / "out").items()):
            if only not in title:
                continue
            # Each case starts with empty caches, so its first round is cold and the rest are warm.
            earlier, ours = zip(
                *(
                    [
                        command(
                            "-m",
                            "bayesbm",
                            *arguments,
                            folder=folder,
                            cache=scratch / f"{side}{number}",
                        )[0]
                        for side, folder in (("earlier", scratch / "earlier"), ("ours", ROOT))
                    ]
                    for _ in range(1 + rounds)
                ),
                strict=True,
            )
            before, now = statistics.median(earlier[1:]), statistics.median(ours[1:])
            print(
                f"{title}: {now:.1f} s against {before:.1f} s, {before / now:.2f} times faster. "
                f"Cold: {ours[0]:.1f} s against {earlier[0]:.1f} s.",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--rounds", type=int, default=3, help="Warm rounds, after the cold one.")
    parser.add_argument("--only", default="", help="Runs the cases with this word in their title.")
    options = parser.parse_args()
    main(options.commit, options.rounds, options.only)
