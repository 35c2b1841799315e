"""Set up a private environment, then write the example report or run the tests.

python3 quickstart.py report
python3 quickstart.py test [--quick] [pytest arguments]
python3 quickstart.py setup
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv-{}.{}".format(*sys.version_info)
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
COMMANDS = {
    "report": ["bayesbm", "run", "models/portfolio-1.toml", "--out", "reports/portfolio-1"],
    "test": ["pytest", "--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"],
    "setup": ["bayesbm", "--version"],
}


def set_up() -> None:
    stamp = ENVIRONMENT / "installed"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    if stamp.is_file() and stamp.read_text() == wanted:
        return
    print(f"Installing into {ENVIRONMENT.name}. This takes a few minutes, once.", flush=True)
    try:
        venv.create(ENVIRONMENT, with_pip=True)
        subprocess.run(
            [PYTHON, "-m", "pip", "install", "-q", "-e", ".[test,lint]"], cwd=ROOT, check=True
        )
    except subprocess.CalledProcessError:
        sys.exit("The installation failed. It needs the network, and on Debian python3-venv.")
    stamp.write_text(wanted)


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("bayesbm needs Python 3.11 or later.")
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    set_up()
    arguments = ["-mquick" if word == "--quick" else word for word in sys.argv[2:]]
    command = [PYTHON, "-m", *COMMANDS[sys.argv[1]], *arguments]
    sys.exit(subprocess.run(command, cwd=ROOT).returncode)
