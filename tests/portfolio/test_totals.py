"""A totals row is known by its sums as well as its label."""

import numpy as np
import pandas as pd
import pytest
from conftest import table, totals

import bayesbm as bm

pytestmark = pytest.mark.quick

ROWS = pd.DataFrame(
    {
        "region": np.repeat(["Ain", "Nord", "Somme", "Var"], 50),
        "claims": np.random.default_rng(1).poisson(0.3, 200),
    }
)
TRUTH = (200, 200, ROWS["claims"].sum())


def total(label, rows):
    return pd.DataFrame({"region": [label], "claims": [rows["claims"].sum()]})


def by_region(label, on_top=False):
    parts = [[own, total(label.format(name), own)] for name, own in ROWS.groupby("region")]
    return [frame for part in parts for frame in part[:: -1 if on_top else 1]]


@pytest.mark.parametrize("factors", ["region", None])
@pytest.mark.parametrize(
    "parts",
    [
        [ROWS],
        [ROWS.sample(frac=1, random_state=1)],
        [ROWS, total("Total", ROWS)],
        [ROWS, total("Ogółem", ROWS)],
        [total("Gesamt", ROWS), ROWS],
        by_region("Subtotal"),
        by_region("Zwischensumme", on_top=True),
        [*by_region("{} Total"), total("Grand Total", ROWS)],
        [*by_region("Total"), total("Total", ROWS)],
    ],
)
def test_totals_go_and_the_somme_stays(parts, factors):
    portfolio = bm.read_portfolio(pd.concat(parts), factors=factors)
    assert totals(portfolio) == TRUTH
    assert len(portfolio.set_aside) == sum(map(len, parts)) - 200


def test_identifiers_that_look_like_labels_are_data():
    frame = table("policy,claims SUM123,1 Total,0 sum,2 TOTAL-7,0 Summa,1")
    assert totals(bm.read_portfolio(frame)) == (5, 5, 4)


def test_the_margins_of_a_count_table():
    rows = "zone,claims,policies a,0,90 a,1,9 b,0,70 b,1,20"
    margins = " Total,0,160 Total,1,29 a,Total,99 b,Total,90 Total,Total,189"
    assert totals(bm.read_portfolio(table(rows + margins), factors="zone")) == (189, 189, 29)


def test_a_margin_under_another_name_stops_the_run():
    rows = table("zone,claims,policies a,0,90 a,1,19 b,0,70 b,1,20 All,0,160 All,1,39")
    with pytest.raises(bm.InputError, match=r'"All".*--totals keep'):
        bm.read_portfolio(rows, factors="zone")
    assert bm.read_portfolio(rows, factors="zone", totals="drop").policies == 199
    assert bm.read_portfolio(rows, factors="zone", totals="keep").policies == 398
    assert (
        "--totals drop" in bm.read_portfolio(rows.replace("All", "c"), factors="zone").warnings[0]
    )


def test_a_label_with_other_sums_is_in_doubt():
    parts = by_region("Subtotal")
    parts[1] = parts[1].assign(claims=parts[1]["claims"] + 3)
    frame = pd.concat(parts).replace("Somme", "Tarn")
    with pytest.raises(bm.InputError, match="--totals drop"):
        bm.read_portfolio(frame)
    assert totals(bm.read_portfolio(frame, totals="drop")) == TRUTH
    assert bm.read_portfolio(frame, totals="keep").policies == 204


def test_a_last_total_that_does_not_add_up_gets_a_warning():
    portfolio = bm.read_portfolio(pd.concat([ROWS[10:], total("Total", ROWS)]))
    assert portfolio.policies == 190
    assert "whether rows are missing" in portfolio.warnings[0]


def test_a_total_beside_an_average_or_above_a_count():
    rows = ROWS.assign(amount=100.0 * ROWS["claims"])
    averaged = total("All", ROWS).assign(amount=100.0)
    assert totals(bm.read_portfolio(pd.concat([rows, averaged]))) == TRUTH
    count = pd.DataFrame({"region": ["Count"], "claims": [200]})
    portfolio = bm.read_portfolio(pd.concat([ROWS, total("Total", ROWS), count]))
    assert portfolio.policies == 201 and "Is it a total?" in portfolio.warnings[0]


def test_yearly_totals_under_an_unknown_name_stop_the_run():
    rows = ROWS.assign(policy=np.arange(200) // 2, year=np.arange(200) % 2)
    sums = rows.groupby("year", as_index=False)["claims"].sum()
    with pytest.raises(bm.InputError, match="exactly as many as all the others"):
        bm.read_portfolio(pd.concat([rows, sums.assign(policy="All")]))
    assert bm.read_portfolio(pd.concat([rows, sums.assign(policy="Total")])).claims == TRUTH[2]


def test_a_policy_s_own_total_within_a_year():
    rows = table("policy,year,half,exposure,claims A,1,H1,0.25,1 A,1,H2,0.25,1 A,1,Total,0.5,2")
    with pytest.raises(bm.InputError, match="--totals drop"):
        bm.read_portfolio(rows)
    assert totals(bm.read_portfolio(rows, totals="drop")) == (1, 0.5, 2)


def test_a_last_row_is_not_a_total_by_chance():
    assert totals(bm.read_portfolio(pd.DataFrame({"claims": [1, 1, *[0] * 50, 2]}))) == (53, 53, 4)
