"""The screen of unused columns names those that matter, and none that could not be a factor."""

import faulty
import numpy as np
import pandas as pd
import pytest

import bayesbm as bm
from bayesbm import limits
from bayesbm.checks.screening import screen
from bayesbm.study.reading import read_data

pytestmark = pytest.mark.quick

POLICIES = 10_000
RNG = np.random.default_rng(5)
AGE, VALUE = RNG.integers(18, 80, POLICIES), RNG.lognormal(9, 0.6, POLICIES).round(-1)
TOWN = RNG.integers(0, 1500, POLICIES)


def screened(rows, exclude=(), **data):
    portfolio, unused = read_data({"data": {"file": rows, **data}, "fit": {"exclude": exclude}})
    fit = bm.fit(portfolio, method="ml", draws=50, severity="amount" in portfolio.origin["roles"])
    return screen(fit, unused)


def named(result):
    return sorted(set(result.frame["column"][result.frame["fails"]]))


def with_columns(rows, **columns):
    return rows.assign(**{name: np.asarray(own)[rows["policy"]] for name, own in columns.items()})


BIRTHS = pd.Timestamp("2020-01-01") - pd.to_timedelta(AGE * 365 + TOWN % 365, "D")
STREET = np.random.default_rng(6).integers(0, 7000, POLICIES)
YOUNG = np.where(AGE < 25, 2, 1)
# The relative frequency of each policy, and the column that tells it.
EFFECTS = {
    "a bend that no line shows": (np.exp(((AGE - 48) / 35) ** 2), AGE),
    "a slope": ((VALUE / 8000) ** 0.25, VALUE),
    "a small group": (np.where(TOWN < 15, 3, 1), np.where(TOWN < 15, "courier", "private")),
    "thin levels": (RNG.lognormal(0, 0.4, 1500)[TOWN], [f"T{town}" for town in TOWN]),
    "codes in no order": (np.random.default_rng(7).lognormal(0, 0.4, 500)[TOWN % 500], TOWN % 500),
    "very thin levels": (np.where(STREET % 3, 1, 3), [f"S{n}" for n in STREET]),
    "blanks": (YOUNG, np.where(AGE < 25, np.nan, VALUE)),
    "dates": (YOUNG, BIRTHS),
    "dates as text": (YOUNG, BIRTHS.strftime("%d/%m/%Y")),
    "a level with no claims": (TOWN > 300, np.where(TOWN > 300, "full", "none")),
    "a flag": (YOUNG, AGE < 25),
}


@pytest.mark.parametrize("kind", EFFECTS)
def test_a_column_that_predicts_claims_is_named(kind):
    effect, column = EFFECTS[kind]
    rows = with_columns(faulty.counts(rate=0.15 * effect, policies=POLICIES), told=column)
    assert named(screened(with_columns(rows, noise=VALUE[::-1]))) == ["told"]


def test_a_column_that_predicts_only_the_cost_is_named():
    rows = with_columns(faulty.panel(policies=POLICIES), value=VALUE, age=AGE)
    rows["amount"] *= (rows["value"] / 8000) ** 0.3
    failing = screened(rows).frame.query("fails")
    assert set(failing["column"]) == {"value"}
    assert set(failing["predicts"]) == {"mean claim", "mean claim with large losses"}


@pytest.mark.parametrize("book", [faulty.panel, faulty.ended_by_claims])
def test_many_columns_of_noise_raise_no_alarm(book):
    rng, noise = np.random.default_rng(1), {}
    for levels in (2, 7, 60, 900, 4000):
        noise[f"text{levels}"] = np.char.add("L", rng.integers(0, levels, POLICIES).astype(str))
        noise[f"whole{levels}"] = rng.integers(0, levels, POLICIES)
        noise[f"real{levels}"] = rng.lognormal(0, 1, POLICIES)
    result = screened(with_columns(book(policies=POLICIES), **noise))
    assert result.findings[0].passed and set(result.frame["left_out"]) == {""}


def test_a_column_that_repeats_a_factor_is_not_named():
    rows = faulty.taxis(POLICIES)
    assert screened(rows.assign(is_taxi=rows["use"] == "taxi"), factors="use").findings[0].passed


def test_identifiers_and_what_follows_from_the_claims_are_left_out():
    rng, rows = np.random.default_rng(1), faulty.ended_by_claims(policies=POLICIES)
    rows = rows.query("year < 2023 or policy % 10 > 0")
    by_policy, claims = rows.groupby("policy"), rows["claims"]
    earlier = by_policy["claims"].cumsum() - claims
    grade = (9 + 3 * earlier - by_policy.cumcount()).clip(0, 20)
    other = rng.poisson(0.05 + 0.3 * claims)
    left_out = {
        "identifiers": {
            "chassis": rows["policy"].map("VF{:07d}".format),
            "serial": by_policy["claims"].transform("sum").rank(method="first"),
            "client no": rows["policy"] // 2,
        },
        "derived from the claims": {
            "hit": np.where(claims > 0, "yes", "no"),
            "outlay": claims * rng.gamma(2, 500, len(rows)),
            "lifetime": by_policy["claims"].transform("sum"),
            "before": earlier,
            "grade": grade,
            "step": grade.map("S{}".format),
            "BonusMalus": rng.integers(50, 150, len(rows)),
            "nbi": other,
            "cbi": other * rng.gamma(2, 500, len(rows)),
            "Windscreen": rng.poisson(0.1 + 0.2 * claims),
            "Other": rng.binomial(1, 0.02, len(rows)),
        },
        "about the time insured or its end": {
            "cover length": 365 * rows["exposure"],
            "lapsed": (claims > 0) & (rng.random(len(rows)) < 0.5) | (rows["policy"] % 9 == 0),
            "state": np.where(by_policy["year"].transform("max") < 2023, "closed", "open"),
        },
    }
    columns = {name: own for kind in left_out.values() for name, own in kind.items()}
    result = screened(rows.assign(**columns, marital_status=rows["policy"] % 2))
    reasons = result.frame.set_index("column")["left_out"]
    assert result.findings[0].passed and reasons.pop("marital_status") == ""
    assert reasons.to_dict() == {name: why for why, kind in left_out.items() for name in kind}


def left_out(rows, **data):
    reasons = screened(rows, **data).frame.set_index("column")["left_out"]
    return reasons[reasons != ""].to_dict()


@pytest.mark.parametrize("years", [1, 4])
def test_rating_factors_are_tested_whatever_their_heading_or_shape(years):
    rng, rows = np.random.default_rng(2), faulty.counts(years=years, policies=POLICIES)
    is_marked = TOWN < 220
    count = is_marked * rng.integers(1, 3, POLICIES)
    headings = ["loss_prevention", "cancellation_cover", "terminated_by_previous_insurer"]
    headings += ["claims_made_basis", "NCD protected", "Reserve driver", "contract"]
    rows = with_columns(
        rows,
        **dict.fromkeys(headings, is_marked.astype(int)),
        Status=np.where(is_marked, "single", "married"),
        theft_zone=count,
        young_drivers=count,
        youngest_age=np.where(is_marked, 17 + AGE % 8, np.nan),
        trailers=count,
        trailer_value=count * VALUE,
        sum_insured=rng.permutation(np.unique(rng.lognormal(17, 1, 11_000).round()))[:POLICIES],
    )
    numbers = ["ref_value", "idle_hours", "km_num", "no_of_km", "id_score", "crm_score"]
    rows = with_columns(rows, **dict.fromkeys(numbers, VALUE + AGE))
    rows = with_columns(rows, status_of=np.where(is_marked, "inactive", "employed"))
    rows["annual_km"] = rng.lognormal(9.4, 0.6, len(rows)).round()
    assert left_out(rows, policy="policy") == {}


def test_claims_and_classes_are_known_by_their_headings_in_a_book_of_one_year():
    rng, rows = np.random.default_rng(2), faulty.counts(years=1, policies=POLICIES)
    headings = ["Bonus", "pol_bonus", "bm", "NCD", "prior_claims", "claims_last_3y", "Theft"]
    columns = {name: rng.poisson(0.2, POLICIES) for name in [*headings, "Numtpbi"]}
    columns["Indtpbi"] = columns["Numtpbi"] * rng.lognormal(7, 1, POLICIES)
    wanted = dict.fromkeys(columns, "derived from the claims")
    columns["Status"] = np.where(TOWN < 100, "Cancelled", "Active")
    columns["renewed"], columns["vehicle_no"] = TOWN > 100, TOWN * 7 + AGE
    wanted["Status"] = wanted["renewed"] = "about the time insured or its end"
    wanted["vehicle_no"] = "identifiers"
    assert left_out(rows.assign(**columns)) == wanted


def test_what_is_known_only_when_a_policy_ends_is_left_out():
    rng, rows = np.random.default_rng(2), faulty.ended_by_claims(policies=POLICIES)
    leaves = (rng.random(len(rows)) < 0.1 + 0.2 * rows["claims"]) | (rows["exposure"] < 1)
    rows = rows.assign(renewed=1 - leaves)[leaves.groupby(rows["policy"]).cumsum() == leaves]
    is_short = (rows.groupby("policy")["year"].transform("size") == 1) & (rows["policy"] % 2 == 0)
    rows["year"] += is_short * (rows["policy"] // 2 % 4)
    afterwards = {
        "renewed": rows["renewed"],
        "live": rows.groupby("policy")["renewed"].transform("last"),
        "outcome": np.where((rows["renewed"] == 0) & (rows["policy"] % 3 == 0), "sold", ""),
        "earned_premium": rows["exposure"] * VALUE[rows["policy"]],
    }
    beforehand = {
        "new_business": rows["policy"].diff() != 0,
        "launched_last_year": (rows["year"] == 2023) & (rows["policy"] % 4 > 0),
        "short_term": is_short,
    }
    reasons = left_out(rows.assign(**afterwards, **beforehand))
    assert reasons == dict.fromkeys(afterwards, "about the time insured or its end")


def test_a_distance_driven_is_tested_for_a_whole_year():
    rng, policy = np.random.default_rng(3), np.arange(POLICIES)
    exposure = np.where(policy % 3, 1, rng.uniform(0.1, 1, POLICIES))
    distance = (VALUE * exposure).round()
    rows = pd.DataFrame({"policy": policy, "exposure": exposure, "km_driven": distance})
    rows = rows.assign(claims=rng.poisson(distance / 40_000), months=np.ceil(12 * exposure))
    result = screened(rows, exposure="exposure")
    assert (
        named(result) == ["km_driven"] and "divide it by the exposure" in result.findings[0].detail
    )
    assert result.frame.set_index("column")["left_out"]["months"].startswith("about the time")


def test_a_charge_by_the_month_does_not_mark_the_covers_that_a_claim_ended():
    rows = faulty.ended_by_claims(policies=POLICIES)
    rows["tax"] = np.where(rows["policy"] % 2, 50, 80) * np.ceil(12 * rows["exposure"]) / 12
    result = screened(rows)
    assert result.frame["read_as"].tolist()[0] == "per year insured" and named(result) == []


@pytest.mark.parametrize(
    ("name", "advice"), [("area", "--categorical area"), ("PremTot", "--present PremTot")]
)
def test_a_code_is_advised_as_levels_and_a_premium_as_the_present_one(name, advice):
    rng, code = np.random.default_rng(4), TOWN % 40
    claims = rng.poisson(0.5 * rng.lognormal(0, 0.5, 40)[code])
    assert advice in screened(pd.DataFrame({"claims": claims, name: code})).findings[0].detail


def test_a_group_that_worsens_in_the_last_year_is_named():
    rng, rows = np.random.default_rng(1), faulty.counts(policies=POLICIES)
    is_web, is_last = rows["policy"] % 5 == 0, rows["year"] == rows["year"].max()
    rows["claims"] = rng.poisson(0.3 * np.where(is_web, np.where(is_last, 1.4, 0.87), 1))
    detail = screened(rows.assign(web=is_web)).findings[0].detail
    assert '"web" in the last year predicts the claim frequency' in detail


def test_a_group_with_more_large_losses_is_named_with_its_whole_gap():
    rng, is_young = np.random.default_rng(1), np.arange(16_000) % 4 == 0
    is_large = rng.random(16_000) < np.where(is_young, 0.015, 0.002)
    amount = np.where(is_large, rng.gamma(4, 25_000, 16_000), rng.gamma(2, 750, 16_000))
    rows = pd.DataFrame({"claims": 1, "amount": amount, "young": is_young})
    frame = screened(pd.concat([rows, rows.assign(claims=0, amount=0)])).frame
    row = frame[frame["fails"]].iloc[0]
    assert (row["predicts"], row["where"]) == ("mean claim with large losses", "is True")
    assert row["gap"] == pytest.approx(amount[is_young].mean() / amount.mean() - 1)


@pytest.mark.parametrize(("first_year", "passes"), [(1.0, True), (1.5, False)])
def test_new_policies_are_compared_with_those_that_renewed(first_year, passes):
    assert screened(faulty.with_turnover(first_year)).findings[1].passed is passes


def test_a_count_table_is_screened_by_its_weights():
    rows = faulty.taxis().query("year == 2020")
    table = rows[["use", "claims"]].value_counts().rename("policies").reset_index()
    assert screened(table).frame["gap"][0] == pytest.approx(screened(rows).frame["gap"][0])


def test_a_large_book_is_screened_on_a_sample_and_says_so(monkeypatch):
    monkeypatch.setattr(limits, "SCREENED_CELLS", 20_000)
    result = screened(faulty.taxis(POLICIES))
    assert named(result) == ["use"] and "one policy in 3" in result.findings[0].detail


@pytest.mark.parametrize(
    ("exclude", "words"), [("usage", 'Did you mean "use"'), ("claims", "the model uses")]
)
def test_a_column_that_cannot_be_excluded_is_refused(exclude, words):
    with pytest.raises(bm.InputError, match=words):
        screened(faulty.taxis(100), exclude)
