"""Whole commands, side by side with an earlier commit. Needs a git checkout."""

import argparse
import io
import statistics
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.timing import ROOT, command, real_data

RELEASE = "991e126"
BELGIUM = ["--factors", "coverage,fuel,use,sex,age_band", "--amount", "amount"]
FRANCE = [
    "--factors",
    "Usage,VehType,VehPower",
    "--family",
    "poisson-gamma+varying+trend+ageing+pairs",
]


def cases(scratch: Path) -> dict[str, list[object]]:
    """Return the commands by their titles. The fits that they read are made by `save_fits`."""
    belgium, france = real_data("belgium-1997.parquet"), real_data("france-1999-2007.parquet")
    motor = [ROOT / "data" / "motor-policies.csv.gz", "--amount", "paid", "--exposure", "days"]
    motor += ["--claims-file", ROOT / "data" / "motor-claims.csv.gz", "--exposure-unit", "days"]
    motor += ["--factors", "region,vehicle", "--smooth", "age"]
    renewal = ["--rules", "belgium", "--class", "bm", "--fit", scratch / "belgium.nc"]
    rows = ["--out", scratch / "policies.parquet"]
    return {
        "ML fit on Belgium": ["fit", belgium, *BELGIUM, "--method", "ml"],
        "ML fit on France": ["fit", france, *FRANCE, "--method", "ml"],
        "price on France": ["price", scratch / "france.nc", france, *rows],
        "renew on Belgium": ["renew", belgium, *renewal, *rows],
        "NUTS fit on portfolio 1": ["fit", ROOT / "data" / "portfolio-1.csv"],
        "run on the motor book": ["run", *motor, "--out", scratch / "out"],
    }


def save_fits(scratch: Path) -> None:
    """The earlier commit saves them, as both sides can read its format."""
    for name in ("Belgium", "France"):
        fit = [*cases(scratch)[f"ML fit on {name}"], "--out", scratch / f"{name.lower()}.nc"]
        command("-m", "bayesbm", *fit, folder=scratch / "earlier", cache=scratch / "earlier-cache")


def main(commit: str, rounds: int, only: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        archive = subprocess.run(
            ["git", "archive", commit], cwd=ROOT, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(scratch / "earlier", filter="data")
        save_fits(scratch)
        for title, arguments in cases(scratch).items():
            if only not in title:
                continue
            # A case's first round fills the caches, and is not counted.
            earlier, ours = zip(
                *(
                    [
                        command(
                            "-m",
                            "bayesbm",
                            *arguments,
                            folder=folder,
                            cache=scratch / f"{side}-cache",
                        )[0]
                        for side, folder in (("earlier", scratch / "earlier"), ("ours", ROOT))
                    ]
                    for _ in range(1 + rounds)
                ),
                strict=True,
            )
            before, now = statistics.median(earlier[1:]), statistics.median(ours[1:])
            print(f"{title}: {now:.1f} s against {before:.1f} s, or {now / before:.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--rounds", type=int, default=3, help="Timed rounds, after the first.")
    parser.add_argument("--only", default="", help="Runs the cases with this word in their title.")
    options = parser.parse_args()
    main(options.commit, options.rounds, options.only)
