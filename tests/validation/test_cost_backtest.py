"""The backtest's costs, its choice and its rolling periods."""

import numpy as np
import pandas as pd
import pytest
from conftest import costed_book, quick_costs

import bayesbm as bm

pytestmark = pytest.mark.quick

GAMMA = {"families": ["poisson-gamma"], "factors": "zone"}


@pytest.fixture(scope="module")
def rows():
    return costed_book(spread=0.8, policies=1000, rate=0.8, dear=2)[0]


def tweedie(actual, expected, power=1.5):
    first = actual ** (2 - power) / ((1 - power) * (2 - power))
    rest = actual * expected ** (1 - power) / (1 - power) - expected ** (2 - power) / (2 - power)
    return np.mean(2 * (first - rest))


def test_the_cost_is_scored_at_the_prices_of_the_year_before(rows):
    past, held = rows[rows["year"] < 2023], rows[rows["year"] == 2023].reset_index()
    fit = quick_costs(past, "zone")
    assert fit.severity.family.endswith("+lasting")
    money, counts = (bm.price(fit, past, severity=s).frame["premium"] for s in (True, False))
    found = bm.backtest(rows, **GAMMA).frame.query("chosen").iloc[0]
    flat = counts * past["amount"].sum() / past["claims"].sum()
    assert found["cost_deviance"] == pytest.approx(tweedie(held["amount"], money))
    assert found["flat_cost_deviance"] == pytest.approx(tweedie(held["amount"], flat))
    assert found["cost_actual_to_expected"] == pytest.approx(held["amount"].sum() / money.sum())
    claims = held["claims"]
    each = 2 * (claims * np.log(np.maximum(claims, 1) / counts) - claims + counts)
    assert found["deviance_se"] == pytest.approx(each.std(ddof=0) / len(each) ** 0.5)


def test_rolling_is_the_mean_of_single_holdouts(rows):
    rolled = bm.backtest(rows, rolling=2, **GAMMA)
    singles = pd.concat(bm.backtest(rows, year, **GAMMA).frame for year in (2022, 2023))
    columns = ["deviance", "log_score", "cost_deviance", "cost_actual_to_expected"]
    np.testing.assert_allclose(rolled.frame[columns], singles[columns].groupby(level=0).mean())
    assert list(rolled.tables["by period"]["holdout"].unique()) == ["2022", "2023"]
    with pytest.raises(bm.InputError, match="--rolling 3 at most"):
        bm.backtest(rows, rolling=4, **GAMMA)


def test_rolling_over_dates(rows):
    dated = rows.assign(year=rows["year"].astype(str) + "-03-01")
    found, expected = (
        bm.backtest(own, rolling=2, inflation="5%", **GAMMA) for own in (dated, rows)
    )
    pd.testing.assert_frame_equal(found.frame, expected.frame, rtol=1e-6)


def test_the_choice_is_run_s_and_the_holdout_does_not_reach_it(rows, tmp_path):
    rows[rows["year"] < 2023].to_csv(tmp_path / "past.csv", index=False)
    fit = bm.run(tmp_path / "past.csv", tmp_path / "out", method="laplace", max_years=1).fit
    is_held, rng = rows["year"] == 2023, np.random.default_rng(1)
    claims = rows["claims"].mask(is_held, rng.poisson(1, len(rows)))
    changed = rows.assign(claims=claims, amount=rows["amount"].mask(is_held, 1e5 * claims))
    first, second = bm.backtest(rows), bm.backtest(changed)
    assert first.frame["chosen"].sum() == 1 and first.chosen == second.chosen == fit.family
    assert second.best != second.chosen
    sizes = [own.fits[own.chosen].severity for own in (first, second)]
    assert sizes[0].family == fit.severity.family
    np.testing.assert_array_equal(sizes[0].draws, sizes[1].draws)


def test_picks_that_differ_between_periods_are_one_row():
    rows = bm.simulate(bm.PoissonGamma(1, 2), 3000, 4)
    rows.loc[rows["period"] == 1, "claims"] = np.arange(3000) % 2
    result = bm.backtest(rows, families=["poisson", "poisson-gamma"], rolling=3)
    picks = result.tables["by period"].query("chosen")
    assert result.chosen == ", then ".join(picks["model"]) and picks["model"].nunique() == 2
    assert result.frame.query("chosen")["deviance"].item() == pytest.approx(
        picks["deviance"].mean()
    )


def test_bad_amounts_stop_only_the_costs(rows):
    blank = rows.assign(amount=rows["amount"].mask(rows.index == rows["claims"].idxmax()))
    result, plain = bm.backtest(blank, **GAMMA), bm.backtest(rows, severity=False, **GAMMA)
    pd.testing.assert_frame_equal(result.frame, plain.frame)
    assert "Costs are not scored" in result.warnings[0] and "cost_deviance" not in result.frame
    with pytest.raises(bm.InputError, match="claims but no amount"):
        bm.backtest(blank, large_loss=5000, **GAMMA)
