"""Each command gives what the last release gave, from new fits and from those that it saved."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from recorded_commands import GROUPS, MODELS, command_lines, output, write_inputs

import bayesbm as bm

ARCHIVE = ROOT / "tests" / "fixtures" / "recorded-991e126.zip"


@pytest.fixture(autouse=True)
def in_a_folder_of_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs()


def recorded(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return archive.read(name)


def frames(line, expected):
    """The present output in the columns that the release had, and the release's."""
    now, then = (pd.read_csv(io.StringIO(text)) for text in (output(line), expected[line]))
    return now[then.columns], then


def assert_as_released(line, expected):
    # A mode is found to about seven digits, and the programs behind bounds and scales to fewer.
    pd.testing.assert_frame_equal(*frames(line, expected), rtol=1e-5, atol=1e-7, obj=line)


@pytest.mark.parametrize("group", [group for group in GROUPS if group != "sampled"])
def test_deterministic_outputs_are_the_same(group):
    expected = json.loads(recorded(f"{group}.json"))
    for line in command_lines(group):
        assert_as_released(line, expected)


@pytest.mark.parametrize("group", MODELS)
def test_a_released_fit_gives_the_same_after_it_is_saved_again(group):
    expected = json.loads(recorded(f"{group}.json"))
    Path("released.nc").write_bytes(recorded(f"{group}.nc"))
    bm.save_fit(bm.load_fit("released.nc"), "fit.nc")
    for line in expected:
        if line.startswith(("table", "tariff", "price", "calculator")):
            assert_as_released(line, expected)


def test_sampled_outputs_agree_within_their_monte_carlo_error():
    expected = json.loads(recorded("sampled.json"))
    for line in command_lines("sampled"):
        now, then = (frame.dropna(subset="ess_bulk") for frame in frames(line, expected))
        error = then["std_error"] * np.sqrt(1 / now["ess_bulk"] + 1 / then["ess_bulk"])
        assert (abs(now["estimate"] - then["estimate"]) < 4 * error).all(), line
