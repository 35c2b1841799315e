"""Each policy's next class, against the prose of the rules."""

from functools import partial

import numpy as np
import pandas as pd
import prose_rules as prose
import pytest
from conftest import GAMMA, table, write
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.renewal import policy_years


def renewed(rows, rules="belgium", **options):
    return bm.renew(table(rows) if isinstance(rows, str) else rows, rules, "bm", **options)


def test_the_published_french_coefficients():
    assert renewed("bm,claims 100,2", "france").frame["next_class"].tolist() == [156]
    book, found = pd.DataFrame({"policy": [1], "next_class": 100}), []
    for claims in [0] * 16 + [1, 1]:
        book = bm.renew(book.assign(claims=claims), "france", "next_class").frame
        found.append(book["next_class"][0])
    assert found == [95, 90, 85, 80, 76, 72, 68, 64, 60, 57, 54, 51, 50, 50, 50, 50, 50, 62]


def test_japan_after_one_claim():
    book, found = pd.DataFrame({"policy": [1], "next_class": 11}), []
    for claims in (1, 0, 0, 0):
        book = bm.renew(book.assign(claims=claims), "japan", "next_class").frame
        found.append((book["next_class"][0], book["next_relativity"][0]))
    assert found == [(8, 79), (9, 78), (10, 77), (11, 54)]


YEARS = st.lists(
    st.sampled_from([None, (0, 0), (0, 0), (0, 0), (0, 0), (1, 0), (2, 0), (0, 1), (1, 2)]),
    max_size=20,
)


@given(
    st.sampled_from(list(prose.ENTRIES)),
    st.lists(YEARS, min_size=1, max_size=12),
    st.randoms(use_true_random=False),
)
def test_histories_with_gaps_in_any_order(system, histories, random):
    rows, wanted, kind = [], {}, prose.KINDS.get(system)
    for policy, years in enumerate(histories):
        state = prose.ENTRIES[system]
        for year, claims in enumerate([(0, 0), *years]):
            if claims:
                full, special = claims if kind else (claims[0], 0)
                rows.append((policy, 2000 + year, state[0], full + special, special))
                before, state = state, system(state, full, special)
        wanted[policy] = [before[0], *state]
    random.shuffle(rows)
    book = pd.DataFrame(rows, columns=["policy", "year", "bm", "claims", kind or "spare"])
    result = renewed(book, system.__name__)
    columns = ["class", "next_class", *(f"next_{name}" for name in prose.MEMORIES.get(system, []))]
    assert result.frame["policy"].tolist() == book["policy"].unique().tolist()
    assert result.frame[columns].to_numpy().tolist() == [wanted[p] for p in result.frame["policy"]]
    assert not any("do not follow" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("rules", "years", "has_settled"), [("japan", 12, False), ("-1/+2:6", 30, True)]
)
def test_a_book_renewed_year_after_year_reaches_the_predicted_shares(rules, years, has_settled):
    policies = 20_000
    claims = bm.simulate(GAMMA, policies, years)["claims"].to_numpy().reshape(policies, years).T
    scale = bm.class_scale(GAMMA, rules, years=years, entry=6)
    book = pd.DataFrame({"policy": range(policies), "next_class": 6})
    for own in claims:
        book = bm.renew(book.assign(claims=own), rules, "next_class").frame
    seen = np.bincount(book["next_class"] - 1, minlength=len(scale.frame)) / policies
    shares = scale.frame["share"] if has_settled else scale.tables["shares by year"].iloc[-1, 1:]
    # Kolmogorov's bound at 1%.
    assert np.abs((seen - shares.to_numpy()).cumsum()).max() < 1.63 / policies**0.5


def test_what_is_assumed_is_said_and_can_be_changed():
    rows = "policy,bm,claims a,50,1 b,50,0 c,150,0 d,80,1"
    result = renewed(rows, "france")
    assert result.frame["next_class"].tolist() == [62, 50, 142, 100]
    assert result.frame["assumed"].tolist() == [True, False, True, False]
    assert "2 policies rests on an assumed memory" in result.warnings[0]
    assert any("clean_years = 0 and years_at_50 = 0 is assumed" in note for note in result.notes)
    other = renewed(rows, "france", assume="years_at_50=3,clean_years=1")
    assert other.frame["next_class"].tolist() == [50, 50, 100, 100]


def test_a_column_overrules_the_history_and_a_blank_does_not():
    rows = (
        "policy,year,bm,claims,Clean a,1,17,0, a,2,16,0,3 b,1,17,0,2 b,2,16,0, c,1,12,1, c,2,16,0,"
    )
    result = renewed(rows, columns="clean_years=Clean")
    assert result.frame["next_class"].tolist() == [14, 14, 15]
    assert not result.frame["assumed"].any() and not result.warnings


def test_next_year_s_states_are_not_read_beside_this_year_s_class():
    first = renewed("policy,bm,claims a,11,1", "japan").frame.assign(claims=1)
    again = bm.renew(first, "japan", "class").frame
    pd.testing.assert_frame_equal(again, first.drop(columns="claims"))
    renamed = first.drop(columns="class").rename(columns={"next_class": "bm"})
    assert renewed(renamed, "japan").frame["next_counter"].tolist() == [5]


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("policy,year,bm,claims a,2020,4,0 a,2021,3,2", {}),
        ("policy,year,bm,claims,exposure a,2021,3,1,0.5 a,2020,4,0,1 a,2021,3,1,0.5", {}),
        ("policy,year,bm,claims,exposure a,2020,4,0,1 a,2021,3,2,1 a,2022,,0,0", {}),
        ("policy,bm2020,bm2021,claims2020,claims2021 a,4,3,0,2", {}),
        ("policy,bm,claims2020,claims2021,claims2022 a,3,0,2,", {}),
        (
            "policy,period,bm,claims,exposure a,2020-12,4,1,0.08 a,2021-01,3,1,0.08 "
            "a,2021-09,3,1,0.08",
            {},
        ),
        (
            "policy,from,to,bm,claims a,2019-10-01,2020-09-30,4,0 a,2020-10-01,2021-01-31,3,1 "
            "a,2021-02-01,2021-09-30,3,1",
            {"start": "from", "end": "to"},
        ),
        ("policy,year,bm a,2020,4 a,2021,3", {"claims_file": table("policy,year a,2021 a,2021")}),
    ],
)
def test_the_last_year_in_every_layout(rows, options):
    frame = renewed(rows, **options).frame
    assert frame[["policy", "class", "next_class"]].to_numpy().tolist() == [["a", 3, 12]]


def test_new_and_lapsed_policies():
    rows = "policy,year,bm,claims,exposure new,2022,11,0,0 gone,2020,5,1,1 here,2021,5,0,1"
    result = renewed(rows)
    assert result.frame["next_class"].tolist() == [11, 9, 4]
    assert "1 policy had no cover in the last period" in result.warnings[0]
    kept = renewed(rows, lapsed="drop")
    assert kept.frame["policy"].tolist() == ["new", "here"] and not kept.warnings
    assert kept.tables["reconciliation"]["claims"].tolist() == [1, 1, 0]


def test_classes_that_do_not_follow_the_rules_get_a_warning():
    result = renewed("policy,year,bm,claims a,1,9,1 a,2,8,0 b,1,9,0 b,2,8,0")
    assert "1 of the 2 moves from year to year" in result.warnings[0]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            "policy,bm,claims\na,3,0\nb,23,0\nc,x,0",
            {},
            '2 rows have a class that belgium does not have .first: line 3, "23"',
        ),
        ("policy,bm,claims\na,3,0\nb,,0", {}, "no class .first: line 3"),
        ("policy,year,bm,claims\na,1,3,0\na,2,,0", {}, "no class .first: line 3"),
        (
            "policy,bm,claims,clean_years\na,3,0,1\nb,3,0,1.5",
            {},
            "no whole number from 0 to 4 .first: line 3",
        ),
        (
            "policy,bm,claims,minor\na,3,1,2",
            {"rules": "japan"},
            "more claims of the kinds than claims",
        ),
        ("policy,bm,claims,exposure\na,3,0,0.5\na,4,0,0.5", {}, "a class that changes within"),
        ("policy,bm,claims,exposure\na,3,0,3", {"exposure_unit": "years"}, "a row lasts 3.0 years"),
        ("bm,claims,policies\n3,0,10\n3,1,2", {}, "count table"),
        ("policy,class,claims\na,3,0", {}, 'Unknown column of file.csv "bm"'),
        ("policy,bm,claims\na,3,0", {"max_increase": 15}, "as 15% or 0.15"),
        ("policy,bm,claims\na,3,0", {"assume": "clean_years=9"}, "Choices: 0, 1, 2, 3, 4"),
        ("policy,bm,claims\na,3,0", {"mapping": "rank"}, "give --to too"),
        ("policy,bm,claims\na,3,0", {"to": "italy"}, "italy has no premiums to match"),
        (
            "policy,bm,claims\na,3,0",
            {"to": "taiwan", "mapping": "same"},
            'Unknown class of taiwan "0"',
        ),
    ],
)
def test_what_is_refused_leaves_no_file(rows, options, message, tmp_path):
    with pytest.raises(bm.InputError, match=message):
        renewed(write(tmp_path, rows), out=tmp_path / "out.csv", **options)
    assert not (tmp_path / "out.csv").exists()


def test_coefficients_and_discounts_as_people_write_them():
    assert renewed(pd.DataFrame({"bm": [0.57, 1.0], "claims": 0}), "france").frame[
        "class"
    ].tolist() == [57, 100]
    assert renewed("bm,claims 20%,0 50.0,1", "singapore").frame["next_class"].tolist() == [30, 20]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".xlsx"])
def test_identifiers_and_labels_stay_text_and_come_back(suffix, tmp_path):
    rules = table("class,premium,0,1+ =A,80,=A,@B @B,120,=A,@B")
    path = tmp_path / f"out{suffix}"
    renewed("policy,bm,claims 007,=A,1 =1+1,@B,0 1e5,=A,0", rules, out=path)
    read = {".csv": pd.read_csv, ".xlsx": partial(pd.read_excel, engine="calamine")}.get(suffix)
    frame = read(path, dtype={"policy": str}) if read else pd.read_parquet(path)
    assert frame["policy"].tolist() == ["007", "=1+1", "1e5"]
    assert frame["next_class"][0] == ("'@B" if suffix == ".csv" else "@B")
    assert bm.renew(frame.assign(claims=0), rules, "next_class").frame["relativity"].tolist() == [
        120,
        80,
        80,
    ]


def test_batches_change_nothing(book, monkeypatch):
    rows = book.assign(bm=np.arange(len(book)) % 23)
    whole = renewed(rows, factors="region", max_increase=0.1)
    monkeypatch.setattr(policy_years, "_BATCH", 700)
    parts = renewed(rows, factors="region", max_increase=0.1)
    for name, frame in {"": whole.frame, **whole.tables}.items():
        pd.testing.assert_frame_equal(parts.tables.get(name, parts.frame), frame)


BOOK = "policy,bm,claims a,0,0 b,11,0 c,11,1 d,22,3"


@pytest.mark.parametrize(
    ("mapping", "classes"),
    [
        (None, [1, 3, 4, 10]),
        ("rank", [1, 5, 7, 10]),
        (
            pd.DataFrame({"class": range(22, -1, -1), "new_class": [9] * 10 + [2] * 13}),
            [2, 2, 9, 9],
        ),
    ],
)
def test_onto_other_rules(mapping, classes):
    """Belgium's own rules lead to 0, 10, 15 and 22, at 54, 81, 105 and 200."""
    result = renewed(BOOK, to="taiwan", mapping=mapping)
    assert result.frame["next_class"].tolist() == classes
    assert result.tables["mapping"]["policies"].sum() == 4


def test_a_cap_its_cost_and_the_year_after():
    result = renewed(BOOK, max_increase="15%")
    np.testing.assert_allclose(result.frame["next_relativity"], [54, 81, 85 * 1.15, 200])
    assert f"holds back 1 policy and costs {(105 - 85 * 1.15) / 100:.4f}" in result.notes[0]
    later = bm.renew(
        result.frame.assign(claims=[0, 0, 1, 0]), "belgium", "next_class", max_increase=0.15
    )
    assert later.frame["next_relativity"][2] == pytest.approx(85 * 1.15**2)


def test_rebasing_and_keeping_the_income():
    frame = renewed(BOOK, rebase="balanced").frame
    np.testing.assert_allclose(frame["relativity"], np.array([54, 85, 85, 200]) / 1.06)
    np.testing.assert_allclose(frame["next_relativity"], np.array([54, 81, 105, 200]) / 1.06)
    kept = renewed(BOOK, to="taiwan", keep_income=True).frame
    np.testing.assert_allclose(kept["next_relativity"], np.array([70, 82, 100, 160]) * 424 / 412)


def test_rules_without_premiums(book, book_fit):
    bare = renewed("policy,bm,claims a,14,2", "italy")
    assert bare.frame["next_class"][0] == 18 and bare.frame["change"].isna().all()
    designed = renewed(book.assign(bm=3), "-1/+1:4", fit=book_fit).frame
    assert designed["relativity"][0] == pytest.approx(
        bm.class_scale(book_fit, "-1/+1:4").frame["relativity"][2]
    )


def test_anniversaries_may_differ_and_an_empty_row_is_no_cover():
    dated = "policy,from,to,bm,claims a,2021-01-01,2021-12-31,5,0 b,2021-07-01,2022-01-31,5,1"
    dated += " b,2022-02-01,2022-06-30,5,0 gone,2020-07-01,2021-06-30,5,0"
    kept = renewed(dated, start="from", end="to", lapsed="drop").frame
    assert kept[["policy", "next_class"]].to_numpy().tolist() == [["a", 4], ["b", 9]]
    rows = "policy,year,exposure,bm,claims a,2018,1,11,0 a,2021,0,10,0 b,2021,1,11,0"
    assert renewed(rows, lapsed="drop").frame["policy"].tolist() == ["b"]


def test_a_rebased_level_carries_on():
    first = renewed(BOOK, rebase=1.6, keep_income=True).frame
    second = bm.renew(first.assign(claims=0), "belgium", "next_class").frame
    np.testing.assert_allclose(
        second["next_relativity"], np.array([54, 77, 100, 160]) * 1.6 * 424 / 440
    )


def test_new_business_and_an_overruled_class_leave_the_others_their_cap_and_memory():
    rows = "policy,bm,next_class,next_relativity,next_clean_years,claims new,11,,,,0 own,16,3,9,3,0"
    result = renewed(rows + "".join(f" p{n},16,16,80,3,0" for n in range(10)), max_increase="15%")
    assert result.frame["next_class"][:3].tolist() == [10, 15, 14]
    np.testing.assert_allclose(result.frame["next_relativity"][:3], [81, 105, 92])
    assert "the class of 1 row is not that in next_class" in result.warnings[0]


def test_an_assumption_is_remembered_until_it_no_longer_matters():
    book, found = pd.DataFrame({"policy": [1], "next_class": 50}), []
    for _ in range(4):
        claimed = bm.renew(book.assign(claims=1), "france", "next_class").frame
        found.append((claimed["next_class"][0], claimed["assumed"][0]))
        book = bm.renew(book.assign(claims=0), "france", "next_class").frame
    assert found == [(62, True), (62, True), (62, True), (50, False)]


def test_a_class_is_not_assumed_a_memory_that_it_cannot_have():
    frame = renewed("bm,claims 20,0 16,0", assume="clean_years=4").frame
    assert frame["next_class"].tolist() == [19, 14]


@pytest.mark.parametrize("counts", [{}, {"claims": [2, 0]}])
def test_kinds_from_a_listing(counts):
    listing = table("policy,claim_id,amount,Split a,1,50,1 a,1,20,1 a,2,70,0")
    book = pd.DataFrame({"policy": ["a", "b"], "bm": 100, **counts})
    frame = renewed(book, "france", claims_file=listing, columns="shared=Split").frame
    assert frame["next_class"].tolist() == [140, 95]


def test_a_policy_is_not_renewed_on_part_of_its_last_year():
    rows = "policy,year,bm,claims,exposure a,1,5,0,1 a,2,4,2,-1 b,1,5,0,-1 b,2,4,0,1 c,2,4,0,1"
    result = renewed(rows, drop_invalid=True)
    assert result.frame["policy"].tolist() == ["b", "c"]
    assert any("They are not renewed" in text for text in result.warnings)
    with pytest.raises(bm.InputError, match="a value that changes within"):
        renewed("policy,bm,claims,exposure,now a,5,0,0.5,80% a,5,0,0.5,60%", relativity="now")


def test_a_workbook_carries_the_warnings_of_its_rows(tmp_path):
    renewed("policy,bm,claims a,50,1", "france", out=tmp_path / "out.xlsx")
    sheet = pd.read_excel(tmp_path / "out.xlsx", "Warnings", engine="calamine")
    assert "rests on an assumed memory" in sheet["warning"][0]
