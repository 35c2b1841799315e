import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesbm as bm

pytestmark = pytest.mark.quick


def by_hand(fit, book):
    """Each policy's latest a priori rate, its a priori expected claims, and its totals."""
    known = fit.summary().set_index("parameter")["estimate"]
    effects = sum(
        book[name].map(lambda level, n=name: known.get(f"{n}[{level}]", 0))
        for name in ("region", "car")
    )
    rows = book.assign(rate=known["shape"] / known["rate"] * np.exp(effects))
    rows = rows.assign(expected=rows["rate"] * rows["exposure"]).sort_values("year")
    totals = {column: (column, "sum") for column in ("expected", "claims", "amount")}
    return known, rows, rows.groupby("policy").agg(rate=("rate", "last"), **totals)


def test_every_policy_by_hand(book_fit, book):
    known, _, past = by_hand(book_fit, book)
    shape, rate = (
        known["shape"] + past["claims"],
        (known["shape"] + past["expected"]) / past["rate"],
    )
    size = (known["severity_scale"] + past["amount"]) / (
        known["severity_shape"] + past["claims"] - 1
    )
    for options, expected in (
        ({}, shape / rate * size),
        ({"severity": False}, shape / rate),
        ({"severity": False, "collective": "esscher:0.2"}, shape / (rate - 0.2)),
        ({"severity": False, "principle": "variance:0.5"}, 1.5 * shape / rate),
    ):
        priced = bm.price(book_fit, book, **options).to_frame().set_index("policy")
        np.testing.assert_allclose(priced["premium"], expected[priced.index], rtol=1e-7)
        np.testing.assert_allclose(
            priced["base_rate"] * priced["relativity"] / 100, priced["premium"]
        )
    assert list(priced.index) == list(book["policy"].unique())


@pytest.mark.parametrize(
    "collective", ["kamps:2", "proportional-hazard:1.3", "balanced:3", "linex1:1"]
)
def test_a_policy_gets_its_cell_of_the_table(book_fit, collective):
    rows = pd.DataFrame(
        {
            "policy": [1, 2],
            "claims": [2, 0],
            "exposure": [1, 3],
            "region": ["north", "west"],
            "car": "small",
        }
    )
    fit = bm.fit(book_fit.portfolio, "poisson-ig", method="ml", draws=50, chains=1)
    priced = bm.price(fit, rows, collective=collective, intervals=True).to_frame()
    for row, own in zip(rows.itertuples(), priced.itertuples(), strict=True):
        table = bm.premium_table(
            fit, collective=collective, segment={"region": row.region, "car": "small"}
        ).to_frame()
        cell = table.query(f"years == {row.exposure} and claims == {row.claims}").iloc[0]
        assert [own.premium, own.lower, own.upper] == pytest.approx(
            list(cell[["premium", "lower", "upper"]]), rel=1e-6
        )


def test_new_policies_and_unseen_levels(book_fit, book):
    new = pd.DataFrame(
        {
            "policy": ["A"],
            "year": 2023,
            "exposure": 0,
            "claims": 0,
            "region": "west",
            "car": "large",
        }
    )
    row = bm.price(book_fit, new, severity=False).to_frame().iloc[0]
    rate = by_hand(book_fit, book)[1].query("region == 'west' and car == 'large'")["rate"].iloc[0]
    assert [row["relativity"], row["premium"]] == pytest.approx([100, rate])
    with pytest.raises(bm.InputError, match='"moon" of "region"'):
        bm.price(book_fit, new.assign(region="moon"), severity=False)
    assert (
        "base level"
        in bm.price(book_fit, new.assign(region="moon"), severity=False, unseen="base").warnings[-1]
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_identifiers_come_out_as_they_went_in(quick_fit, suffix, any_size, tmp_path):
    names = ["007", "7", "12345678901234567890", "1e5", "=1+1", "a'b\"c", "NA", "Ünï,code"]
    pd.DataFrame({"policy": names, "claims": [0, 1] * 4}).to_csv(tmp_path / "in.csv", index=False)
    bm.price(quick_fit, tmp_path / "in.csv", out := tmp_path / f"out.{suffix}")
    as_text = {"dtype": str, "keep_default_na": False}
    read = {
        "csv": pd.read_csv,
        "xlsx": lambda path, **kw: pd.read_excel(path, "Premiums", engine="openpyxl", **kw),
    }
    written = read[suffix](out, **as_text) if suffix in read else pd.read_parquet(out)
    assert list(written["policy"]) == names


def test_backtest_scores_by_hand(book):
    result = bm.backtest(book, 2022, factors="region,car", families=["poisson-gamma"])
    fit = bm.fit(bm.read_portfolio(book[book["year"] < 2022], factors="region,car"), method="ml")
    known, rows, _ = by_hand(fit, book)
    held = rows[rows["year"] == 2022]
    past = by_hand(fit, book[book["year"] < 2022])[2].reindex(held["policy"], fill_value=0)
    shape, rate = (known["shape"] + past[column].to_numpy() for column in ("claims", "expected"))
    predicted, claims = held["expected"] * shape / rate, held["claims"]
    frame = result.to_frame().set_index("model")
    assert list(frame.index) == ["flat", "a-priori", "poisson-gamma"]
    assert dict(frame.loc["poisson-gamma"].iloc[:3]) == pytest.approx(
        {
            "deviance": 2
            * np.mean(
                stats.poisson.logpmf(claims, claims) - stats.poisson.logpmf(claims, predicted)
            ),
            "log_score": stats.nbinom.logpmf(
                claims, shape, rate / (rate + held["expected"])
            ).mean(),
            "actual_to_expected": claims.sum() / predicted.sum(),
        }
    )
    assert frame["deviance"].is_monotonic_decreasing


def test_nothing_from_the_holdout_or_later_reaches_the_fit(book):
    late = book["year"] >= 2021
    changed = book.assign(
        claims=book["claims"].mask(late, 3),
        exposure=book["exposure"].mask(late, 0.9),
        region=book["region"].mask(late, "atlantis"),
    )
    first, second = (bm.backtest(data, 2021, factors="region,car") for data in (book, changed))
    assert len(first.fits) == 5
    for name, fit in first.fits.items():
        np.testing.assert_allclose(second.fits[name].centre, fit.centre, rtol=1e-7, atol=1e-9)
    assert any("above what the earlier periods predict" in text for text in second.warnings)
