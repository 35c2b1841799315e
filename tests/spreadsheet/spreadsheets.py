"""Filling in a calculator as a reader does, and having LibreOffice work it out."""

import shutil
import subprocess

import openpyxl
import pytest

needs_office = pytest.mark.skipif(
    not shutil.which("soffice"), reason="LibreOffice's soffice is not on the PATH"
)


def cells_of(book, name):
    ((sheet, place),) = book.defined_names[name].destinations
    found = book[sheet][place.replace("$", "")]
    return [row[0] for row in found] if isinstance(found, tuple) else [found]


def fill(source, target, inputs):
    """A list fills the last rows of a range. Saving drops every stored value."""
    book = openpyxl.load_workbook(source)
    for name, given in inputs.items():
        values = given if isinstance(given, list) else [given]
        for cell, value in zip(cells_of(book, name)[-len(values) :], values, strict=True):
            cell.value = value
            if isinstance(value, str):
                cell.data_type = "s"
    book.save(target)
    return target


def recalculated(paths, folder):
    """The files as LibreOffice saves them. It works out the cells that have no stored value."""
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir"]
    subprocess.run([*command, folder / "done", *paths], check=True, capture_output=True)
    return [folder / "done" / path.name for path in paths]


def shown(path):
    """What each named cell shows, with None for nothing."""
    book = openpyxl.load_workbook(path, data_only=True, read_only=True)
    rows = list(book["Calculator"].values)
    found = {}
    for name, defined in book.defined_names.items():
        ((_, place),) = defined.destinations
        column, row, _, _ = openpyxl.utils.range_boundaries(place.replace("$", ""))
        value = rows[row - 1][column - 1]
        found[name] = None if value == "" else value
    book.close()
    return found


def answers(cases, folder):
    """For each name, what its workbook shows once it has been given its inputs."""
    paths = [fill(path, folder / f"{n}.xlsx", own) for n, (path, own) in enumerate(cases.values())]
    return dict(zip(cases, map(shown, recalculated(paths, folder)), strict=True))
