"""The tariff that is read, and numeric factors that are no line."""

import numpy as np
import pandas as pd
import pytest

import bayesbm as bm
from benchmarks.panels import FACTORS, Truth

PAIRS = np.random.default_rng(0).normal(0, 0.3, (5, 4))
ROWS = Truth(3000, levels=0.1 * np.arange(5), pairs=PAIRS, bend=0.9).draw(1)
ROWS["value"] = np.random.default_rng(1).lognormal(0, 1, 3000)[ROWS["policy"]].round(3)
ROWS["excess"] = np.log([500, 1000, 2500, 5000, 10_000, 25_000])[ROWS["policy"] % 6]
ROWS["given"] = 0.2 + ROWS["policy"] % 7 / 20


def is_at(values, level):
    if values.dtype.kind not in "if":
        return values == level
    if level[0] == "<" or level[-1] == "+":
        return values < float(level[1:]) if level[0] == "<" else values >= float(level[:-1])
    low, _, high = level.partition("-")
    return values.between(float(low), float(high), "left") if high else values == float(low)


def rebuilt(frame, rows):
    """As a reader would, from the printed rows alone."""
    rates = np.full(len(rows), frame["relativity"][0])
    for row in frame[1:].itertuples():
        if row.level.startswith("per unit above"):
            rates *= row.relativity ** (rows[row.factor] - float(row.level.split()[-1]))
            continue
        parts = zip(row.factor.split(":"), row.level.split(" × "), strict=True)
        applies = np.all([is_at(rows[name], level) for name, level in parts], axis=0)
        rates *= np.where(applies, row.relativity, 1)
    return rates


@pytest.mark.parametrize(
    ("family", "options", "formula"),
    [
        ("poisson-gamma+trend+ageing+pairs", {"factors": "zone,car,age,value,excess"}, None),
        ("poisson-ig+pairs", {"factors": "zone:car", "smooth": "age", "bands": "value=auto"}, None),
        ("poisson-gamma", {"factors": "zone", "bands": "age=25,60", "tariff": "given"}, None),
        (
            "poisson-gamma+trend",
            {"factors": "zone,age,car"},
            "~ car * zone + log(age) + zone:age + I(age < 25)",
        ),
        ("geometric-beta", {}, None),
    ],
)
def test_the_base_rate_and_the_relativities_rebuild_every_rate(family, options, formula, tmp_path):
    fit = bm.fit(bm.read_portfolio(ROWS, **options), family, method="ml", draws=50, formula=formula)
    bm.save_fit(fit, tmp_path / "fit.nc")
    frame, latest = bm.tariff(tmp_path / "fit.nc").frame, ROWS.groupby("policy").tail(1)
    rates = rebuilt(frame, latest) * (latest["given"] if "tariff" in options else 1)
    np.testing.assert_allclose(
        rates, bm.price(tmp_path / "fit.nc", ROWS).frame["base_rate"], rtol=1e-9
    )
    assert ((frame["lower"] <= frame["relativity"]) & (frame["relativity"] <= frame["upper"])).all()


def test_the_columns_reconcile_with_the_file(cli, tmp_path):
    fit = bm.fit(bm.read_portfolio(ROWS, factors=FACTORS), method="ml", draws=2000)
    bm.save_fit(fit, tmp_path / "fit.nc")
    frame = cli("tariff", tmp_path / "fit.nc", "--format", "csv").frame
    names = "factor level exposure claims relativity lower upper actual_to_expected"
    assert list(frame) == names.split()
    rows = ROWS.assign(expected=rebuilt(frame, ROWS) * ROWS["exposure"])
    known = rows.groupby("zone")[["exposure", "claims", "expected"]].sum()
    zones = frame[frame["factor"] == "zone"].set_index("level")
    np.testing.assert_allclose(zones[["exposure", "claims"]], known[["exposure", "claims"]])
    np.testing.assert_allclose(zones["actual_to_expected"], known["claims"] / known["expected"])
    wald = fit.summary().set_index("parameter").loc["zone[c]", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(
        zones.loc["c", ["lower", "upper"]].astype(float), np.exp(wald), rtol=0.01
    )


@pytest.mark.parametrize("options", [{"smooth": "age"}, {"bands": "age=auto"}])
def test_a_curve_or_chosen_bands_mend_a_u_shaped_age(options):
    rows = Truth(12_000, bend=0.9).draw(2)
    line = bm.fit(bm.read_portfolio(rows, factors=f"{FACTORS},age"), method="ml", draws=50)
    assert bm.tariff_check(line).failed == ["factor age"]
    assert "give --smooth age." in bm.tariff(line).warnings[0]
    fit = bm.fit(bm.read_portfolio(rows, factors=FACTORS, **options), method="ml", draws=50)
    assert bm.tariff_check(fit).failed == []
    ages = pd.DataFrame({"age": np.arange(20, 76), "zone": "a", "car": "w", "claims": 0})
    misses = (
        np.log(bm.price(fit, ages).frame["base_rate"] / 0.3) - 0.9 * ((ages["age"] - 48) / 30) ** 2
    )
    assert misses.std() < (0.04 if "smooth" in options else 0.08)


def test_chosen_bands_find_a_step():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame(
        {"power": rng.integers(1, 41, 40_000), "zone": rng.choice(["a", "b"], 40_000)}
    )
    rows["claims"] = rng.poisson(
        np.select([rows["power"] < 8, rows["power"] < 30], [0.5, 0.2], 0.35)
    )
    fit = bm.fit(
        bm.read_portfolio(rows, factors="zone", bands="power=auto"), "poisson", method="ml"
    )
    assert "The chosen bands are power=8,30." in fit.rate_notes()
    named, number = (bm.premium_table(fit, segment={"power": own}).frame for own in ("8-30", 29))
    pd.testing.assert_frame_equal(named, number)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": "zone"}, "no range of numbers"),
        ({"bands": "zone=auto"}, "no range of numbers"),
        ({"smooth": "age", "bands": "age=auto"}, "only as a plain number"),
        ({"smooth": "age", "factors": "age:zone"}, "only as a plain number"),
        ({"smooth": "height"}, "height"),
    ],
)
def test_what_cannot_be_shaped_says_so(options, message):
    with pytest.raises(bm.InputError, match=message):
        bm.fit(bm.read_portfolio(ROWS, **options), method="ml")


def test_interactions_do_not_stand_in_for_a_curve():
    portfolio = bm.read_portfolio(Truth(6000, bend=0.9).draw(2), factors=f"{FACTORS},age")
    fit = bm.fit(portfolio, "poisson-gamma+pairs", method="ml", draws=50)
    assert bm.tariff_check(fit).failed == ["factor age"]
    assert fit.response.priors["interaction"].standard_deviation < 0.1
