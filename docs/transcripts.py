"""The console blocks of a page: their commands, and what those print."""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

_BLOCK = re.compile(r"^```console\n(.*?)^```", re.S | re.M)
_COMMAND = re.compile(r"^\$ .*\n(?:> .*\n)*", re.M)
# The product and Python are those that run this.
_PREAMBLE = (
    f'python() {{ {shlex.quote(sys.executable)} "$@"; }}; bayesbm() {{ python -m bayesbm "$@"; }}\n'
)


def rerun(page: str, folder: Path) -> str:
    """The page with what its commands print now: warnings and errors, then standard output."""

    def block(found: re.Match[str]) -> str:
        nonlocal folder
        lines = []
        for typed in _COMMAND.findall(found[1]):
            command = re.sub(r"^[$>] ", "", typed, flags=re.M)
            if command.startswith("cd "):
                folder /= command[3:].strip()
            lines += [typed, "" if command.startswith("cd ") else _printed(command, folder)]
        return f"```console\n{''.join(lines)}```"

    return _BLOCK.sub(block, page)


def _printed(command: str, folder: Path) -> str:
    settings = {**os.environ, "COLUMNS": "100", "PYTHONUTF8": "1"}
    done = subprocess.run(
        ["bash", "-c", _PREAMBLE + command],
        cwd=folder,
        env=settings,
        capture_output=True,
        encoding="utf-8",
    )
    starts = ("Warning:", "Error:", "Traceback")
    notices = [line for line in done.stderr.splitlines() if line.startswith(starts)]
    lines = [part for line in notices for part in textwrap.wrap(line, 100, break_on_hyphens=False)]
    lines += [line.rstrip() for line in done.stdout.rstrip().splitlines()]
    return "".join(f"{line}\n" for line in lines)
