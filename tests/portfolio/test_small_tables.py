"""Grids and shares, as people lay them out."""

import pytest
from conftest import table

import bayesbm as bm
from bayesbm.portfolio.small_tables import read_grid, read_shares

pytestmark = pytest.mark.quick

SHARES = [[1, 0, 80], [1, 1, 20], [2, 0, 60], [2, 1, 30], [2, 2, 10]]


@pytest.mark.parametrize(
    "rows",
    [
        "years,0,1,2+ 1,80,20, 2,60,30,10",
        "years,0,1,2+,Total 1,80,20,,100 2,60,30,10,100 Total,140,50,10,200",
        "years,0,1,2+ 1,80,20, 2,60,30,10 All,140,50,10",
        "years,claims,policies 1,0,80 1,1,20 1,,100 2,0,60 2,1,30 2,2+,10 2,,100",
        "years,claims,policies 1,0,80 1,1,20 1,0-1,100 2,0,60 2,1,30 2,2+,10 2,any,100",
        "years,claims,policies 1,0,80 1,1,20 2,0,60 2,1,30 2,2+,10 All,All,200",
    ],
)
def test_shares_in_any_layout_and_with_any_totals(rows):
    assert read_shares(table(rows)).to_numpy().tolist() == SHARES


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("years,0,1 1,80,x", '"1": 1 row has no number'),
        ("years,0,1 1,80,20 1,70,30", "came before"),
        ("years,1,1+ 1,80,20", "the same number of claims"),
        ("years,claims,policies 1,0,80 1,1,20 1,2-3,5", '"claims": 1 row has no number'),
    ],
)
def test_bad_shares_are_named(rows, message):
    with pytest.raises(bm.InputError, match=message):
        read_shares(table(rows))


@pytest.mark.parametrize("label", ["Total", "All", "0.1-0.3", ""])
def test_a_grid_s_total_is_known_by_its_sum(label):
    grid = read_grid(table(f"frequency,weight 0.1,0.5 0.2,0.3 0.3,0.2 {label},1"))
    assert list(grid["weight"]) == [0.5, 0.3, 0.2]


def test_a_grid_s_total_that_does_not_add_up_is_reported(caplog):
    read_grid(table("frequency,weight 0.1,0.5 0.2,0.3 Total,2"))
    assert "See whether rows are missing" in caplog.text
