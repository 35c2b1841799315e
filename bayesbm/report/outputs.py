"""Writing a report's files together, or not at all."""

import re
import shutil
from pathlib import Path

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.files import atomic_entries, protect_inputs
from bayesbm.fitting.storage import save_fit
from bayesbm.report.contents import Contents
from bayesbm.report.findings import Findings
from bayesbm.table_files import SHEET_ROWS, spreadsheet_csv, with_excel_mark, write_workbook

_ALWAYS = ("report.html", "tables.xlsx", "study.toml", "verdict.json")
_FIT = "fit.nc"
FIXED_FILES = (*_ALWAYS, _FIT)
# The name of a file that a step writes.
OWN_FILE = r"\w[\w.-]*\.(csv|parquet|xlsx)"
# Lists what a run wrote, so that the next one removes its stale tables and nothing else.
_MANIFEST = ".bayesbm-files"


def check_folder(folder: Path, inputs: list[Path], writes_fit: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. --out needs a folder.")
    names = (*_ALWAYS, _FIT) if writes_fit else _ALWAYS
    protect_inputs([folder / name for name in names], inputs)


def write_outputs(
    contents: Contents, findings: Findings, folder: Path, inputs: list[Path]
) -> dict[str, pd.DataFrame]:
    """Write all of a report's files, and return the tables among them."""
    from bayesbm.report.page import render  # slow to import

    tables, warnings = contents.tables(), contents.all_warnings()
    # A step keeps its own file, whatever its name.
    tables["_verdict" if "verdict" in tables else "verdict"] = findings.verdict.frame
    texts = {f"tables/{name}.csv": spreadsheet_csv(frame) for name, frame in tables.items()}
    if warnings:
        texts["tables/_warnings.csv"] = spreadsheet_csv(pd.DataFrame({"warning": warnings}))
    texts |= {"report.html": render(contents, findings), "study.toml": contents.study_text}
    texts["verdict.json"] = findings.verdict.to_json()
    names = [*texts, "tables.xlsx", *contents.files]
    if contents.fit:
        names.append(_FIT)
    protect_inputs([folder / name for name in names], inputs)
    with atomic_entries(folder, [*names, _MANIFEST, *_stale(folder, names, inputs)]) as draft:
        (draft / "tables").mkdir()
        for name, text in texts.items():
            marked = with_excel_mark(text) if name.endswith(".csv") else text
            (draft / name).write_bytes(marked.encode())
        sheets = {name: _as_sheet(name, frame) for name, frame in tables.items()}
        write_workbook(draft / "tables.xlsx", sheets, warnings)
        if contents.fit:
            save_fit(contents.fit, draft / _FIT)
        for name, path in contents.files.items():
            # On Windows, a move would keep the scratch folder's private access list.
            shutil.copyfile(path, draft / name)
        (draft / _MANIFEST).write_text("\n".join(names), "utf-8")
    return tables


def _as_sheet(name: str, frame: pd.DataFrame) -> pd.DataFrame:
    if len(frame) <= SHEET_ROWS:
        return frame
    note = f"These {len(frame):,} rows do not fit on a sheet. They are in tables/{name}.csv."
    return pd.DataFrame({"note": [note]})


def others_files(folder: Path) -> list[str]:
    """Return the names in the folder that no run wrote."""
    earlier = _written(folder)
    return [path.name for path in folder.glob("*") if path.name not in earlier]


def _written(folder: Path) -> list[str]:
    manifest = folder / _MANIFEST
    return manifest.read_text("utf-8", errors="replace").split() if manifest.is_file() else []


def _stale(folder: Path, names: list[str], inputs: list[Path]) -> list[str]:
    earlier = _written(folder)
    ours = [
        name for name in earlier if re.fullmatch(rf"tables/[\w-]+\.csv|fit\.nc|{OWN_FILE}", name)
    ]
    needed = {path.resolve() for path in inputs}
    return [name for name in ours if name not in names and (folder / name).resolve() not in needed]
