"""The delay, the least cover and the exempt claims of rule files, and the bundled systems."""

import numpy as np
import pandas as pd
import prose_rules as prose
import pytest
from conftest import GAMMA, ROOT, table, write
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesbm as bm

RELEASED = ROOT / "tests" / "fixtures" / "released_rules"
DATED = {"start": "start", "end": "end"}
YEAR = "2025-01-01,2025-12-31"


def released_results(path):
    """results.csv has what commit 991e126 gave for each of its rule files."""
    scale = bm.class_scale(GAMMA, path).frame
    scale = scale.iloc[np.linspace(0, len(scale) - 1, 4).astype(int)]
    book = pd.DataFrame({"bm": scale["class"].repeat(3).to_numpy(), "policy": range(12)})
    book = book.assign(start="2025-01-01", end=["2025-01-18", "2025-12-31", "2025-12-31"] * 4)
    listing = pd.DataFrame({"policy": np.repeat(range(12), [0, 1, 5] * 4), "date": "2025-11-20"})
    listing["type"] = np.resize(["glass", "shared", "minor"], len(listing))
    renewal = bm.renew(book, path, "bm", claims_file=listing, **DATED).frame
    designed = scale["relativity"].repeat(3).to_numpy()
    return renewal[["next_class", "next_relativity"]].assign(
        designed=designed, width=renewal.shape[1], rules=path.stem
    )


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.toml")), ids=lambda path: path.stem)
def test_released_rule_files_keep_their_results(path):
    wanted = pd.read_csv(RELEASED / "results.csv").query(f"rules == '{path.stem}'")
    pd.testing.assert_frame_equal(
        released_results(path), wanted.reset_index(drop=True), check_dtype=False, rtol=1e-7
    )


def french(policies, claims, column="bm", **options):
    book = table(f"policy,start,end,bm {policies}") if isinstance(policies, str) else policies
    return bm.renew(book, "france", column, claims_file=table(claims), **DATED | options)


def classes(renewal):
    return renewal.frame["next_class"].tolist()


def test_the_french_delay_and_least_cover():
    rows = f"A,{YEAR},100 B,{YEAR},100 C,2025-01-01,2025-01-18,100 D,{YEAR},100 E,{YEAR},100"
    renewal = french(rows, "policy,date A,2025-11-20 D,2025-10-31 E,2025-11-01")
    assert classes(renewal) == [95, 95, 100, 125, 95]
    assert renewal.frame["next_delayed_claims"].tolist() == [1, 0, 0, 0, 1]
    assert not any("needs dates" in warning for warning in renewal.warnings)


@pytest.mark.parametrize(
    ("rows", "wanted"),
    [
        ("a,2025-01-01,2025-03-31,100 a,2025-07-01,2025-12-31,100", 95),
        ("a,2025-01-01,2025-03-31,100 a,2025-08-01,2025-12-31,100", 100),
        # The first period ends on 31 October, after nine months or after eight.
        ("a,2025-02-01,2025-12-31,100", 95),
        ("a,2025-03-01,2025-12-31,100", 100),
        ("a,2024-01-01,2024-12-31,106 a,2025-03-01,2025-12-31,100", 95),
    ],
)
def test_a_break_in_cover(rows, wanted):
    renewal = french(f"{rows} b,2025-01-01,2025-05-31,100", "policy,date b,2025-02-01")
    assert classes(renewal) == [wanted, 125]


@pytest.mark.parametrize("end", ["2025-12-31", ""])
def test_a_renewal_that_is_prepared_two_months_ahead(end):
    rows = f"a,2025-01-01,{end},100 b,2025-01-01,{end},100"
    assert classes(french(rows, "policy,date a,2025-10-15", as_at="2025-10-31")) == [125, 95]


def test_a_delayed_claim_counts_once_however_it_reaches_the_next_year():
    late, later = "policy,date,shared a,2025-11-20,0 b,2025-12-20,1", "c,2026-12-01,0"
    last_year = table(f"policy,start,end,bm a,{YEAR},100 b,{YEAR},100 c,{YEAR},100")
    output = french(last_year, late).frame.assign(start="2026-01-01", end="2026-12-31")
    copied = output.assign(bm=output["next_class"])
    both, plain = f"{late} {later}", copied[list(last_year)]
    renewals = [
        french(output, f"policy,date,shared {later}", "next_class"),
        french(output, both, "next_class", drop_unmatched=True),
        french(plain, both, drop_unmatched=True),
        french(pd.concat([last_year, plain]).astype(str), both),
        french(pd.concat([last_year.astype({"bm": int}), copied]), both),
    ]
    assert [classes(renewal) for renewal in renewals] == [[118, 106, 90]] * 5
    third = bm.renew(renewals[0].frame.assign(claims=0), "france", "next_class")
    assert classes(third) == [112, 100, 112] and not third.frame["next_delayed_claims"].any()
    moved = french(last_year, late, to="taiwan").frame.assign(claims=0)
    assert classes(bm.renew(moved, "taiwan", "next_class")) == [7, 7, 3]


def test_a_late_claim_that_was_counted_at_once_is_not_counted_again():
    renewal = french(f"a,{YEAR},100 a,2026-01-01,2026-12-31,125", "policy,date a,2025-11-20")
    assert classes(renewal) == [118] and "not counted again" in " ".join(renewal.warnings)


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_french_histories_against_the_prose(seed):
    rng, rows, listing, wanted = np.random.default_rng(seed), [], [], []
    for policy in range(60):
        begins, state = pd.Timestamp(2018, rng.integers(1, 13), 13), (100, 0, 0)
        years = rng.integers(1, 5)
        days = begins + pd.to_timedelta(rng.integers(0, 365 * years, rng.poisson(years)), "D")
        kinds = rng.choice(["collision", "shared", "glass"], len(days))
        listing += [(policy, *claim) for claim in zip(days, kinds, strict=True)]
        for _ in range(years):
            ends = begins + pd.DateOffset(years=1)
            rows.append((policy, begins, ends - pd.Timedelta(days=1), state[0]))
            opens, closes = (day - pd.DateOffset(months=2) for day in (begins, ends))
            due = list(kinds[(opens <= days) & (days < closes)])
            begins, state = ends, prose.france(state, due.count("collision"), due.count("shared"))
        wanted.append(state[0])
    book = pd.DataFrame(rows, columns=["policy", "start", "end", "bm"])
    claims = pd.DataFrame(listing, columns=["policy", "date", "type"])
    renewal = bm.renew(book, "france", "bm", claims_file=claims, **DATED)
    assert classes(renewal) == wanted
    assert not any("do not follow" in text or "again" in text for text in renewal.warnings)


def test_the_delay_with_years_in_place_of_dates_and_without_the_claims_days():
    book = table("policy,year,bm a,2025,100")
    dated = bm.renew(book, "france", "bm", claims_file=table("policy,date a,2025-11-20"))
    both = bm.renew(book, "france", "bm", claims_file=table("policy,year,date a,2025,2025-11-20"))
    assert classes(dated) == classes(both) == [95]
    for undated in (
        bm.renew(book.assign(claims=1), "france", "bm"),
        bm.renew(book, "france", "bm", claims_file=table("policy,year a,2025")),
        # This year is no calendar year, so its renewal date is not known.
        bm.renew(book, "france", "bm", claims_file=table("policy,year,date a,2025,2026-02-20")),
    ):
        assert classes(undated) == [125] and "all its claims count now" in undated.warnings[-1]


@pytest.mark.parametrize(
    ("heading", "cells", "columns"),
    [
        ("type", ["Glass", "theft", "not-at-fault", "collision"], None),
        ("glass,theft,not_at_fault", ["1,0,0", "0,yes,0", "1,,1", "0,no,0"], None),
        (
            "code,at_fault",
            ["B1,1", "B2,1", "X,0", "X,1"],
            "glass=code=B1|B2,not_at_fault=at_fault=0",
        ),
    ],
)
def test_claims_that_do_not_count(heading, cells, columns):
    claims = " ".join(f"{n},2025-05-20,{cell}" for n, cell in enumerate(cells))
    rows = " ".join(f"{n},{YEAR},100" for n in range(4))
    renewal = french(rows, f"policy,date,{heading} {claims}", columns=columns)
    assert classes(renewal) == [95, 95, 95, 125]


def test_glass_is_exempt_only_alone_and_unknown_kinds_are_named():
    claims = "policy,claim_id,date,type a,1,2025-05-20,glass a,1,2025-05-20,collision"
    assert classes(french(f"a,{YEAR},100", claims)) == [125]
    renewal = french(f"a,{YEAR},100", "policy,date,type a,2025-05-20,vitre")
    assert '"vitre" in "type" exempts no claim' in " ".join(renewal.warnings)


def test_exempt_claims_in_the_book_and_a_cover_of_the_same_name():
    counts = bm.renew(table("bm,claims,glass 100,2,2 100,2,1 100,0,0"), "france", "bm")
    assert classes(counts) == [95, 125, 95]
    covers = bm.renew(table("bm,claims,glass 100,1,1 100,0,1"), "france", "bm")
    assert classes(covers) == [125, 95] and '"glass" is not read' in covers.warnings[0]


def test_a_share_of_exempt_claims_thins_the_frequency_of_a_scale():
    thinned = bm.class_scale("poisson:mean=0.2", "france", "given", kinds="glass=0.3,theft=0.2")
    plain = bm.class_scale("poisson:mean=0.1", "france", "given")
    np.testing.assert_allclose(thinned.frame["share"], plain.frame["share"], atol=1e-9)


def test_the_french_professional_uses(tmp_path):
    text = (ROOT / "data" / "rules" / "france.toml").read_text(encoding="utf-8")
    for ordinary, professional in (("0.95", "0.93"), ("1.25", "1.2"), ("1.125", "1.1")):
        text = text.replace(f"class = {ordinary} ", f"class = {professional} ")
    book = table("bm,claims,shared 100,0,0 100,1,0 100,1,1")
    assert classes(bm.renew(book, write(tmp_path, text, "tournees.toml"), "bm")) == [93, 120, 110]


def test_a_fifth_italian_claim_changes_nothing():
    book = pd.DataFrame({"bm": 1, "claims": range(7)})
    assert classes(bm.renew(book, "italy", "bm")) == [1, 3, 6, 9, 12, 12, 12]


def test_japan_2023():
    usual = [208, 163, 138, 107, 98, 87, 73, 62, 56, 54, 52, 50, 49, 48, 47, 46, 45, 44, 43, 37]
    dearer = [*usual[:6], 86, 85, 82, 81, 80, 78, 76, 75, 72, 68, 56, 54, 50, 49]
    grades = np.tile(np.arange(1, 21), 2)
    book = pd.DataFrame({"bm": grades, "counter": np.repeat([0, 2], 20), "claims": grades % 3})
    new, old = (bm.renew(book.assign(first_year=0), r, "bm").frame for r in ("japan-2023", "japan"))
    assert new["relativity"].tolist() == usual + dearer
    pd.testing.assert_frame_equal(*(f[["next_class", "next_counter"]] for f in (new, old)))
    rows = "policy,year,bm,claims new,2,6,0 back,1,5,0 back,2,6,0"
    frame = bm.renew(table(rows), "japan-2023", "bm").frame
    assert frame[["relativity", "next_relativity"]].to_numpy().tolist() == [[103, 73], [87, 73]]
    assert not bm.class_scale(GAMMA, "japan-2023", "given").warnings
    moved = bm.renew(table("bm,claims 5,0"), "japan", "bm", to="japan-2023", mapping="same")
    assert moved.frame["next_relativity"].tolist() == [87]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("delay_months = 12", "delay_months"),
        ("least_months = -1", "least_months"),
        ('exempt = ["claims"]', "cannot name"),
        ('labels = { hail = ["x"] }', "Unknown kind of claim"),
        (f"exempt = {[f'k{n}' for n in range(13)]}", "limit of 12"),
    ],
)
def test_the_new_keys_are_checked(line, message, tmp_path):
    text = f"{line}\n{(RELEASED / 'italy.toml').read_text(encoding='utf-8')}"
    with pytest.raises(bm.InputError, match=message):
        bm.class_scale(GAMMA, write(tmp_path, text, "rules.toml"))


@pytest.mark.parametrize("counts", [{}, {"claims": [2, 1, 0]}])
def test_the_delay_and_the_exemptions_with_a_fit(counts, quick_fit):
    book = table(f"policy,start,end,bm a,{YEAR},100 b,{YEAR},100 c,2025-01-01,2025-01-18,100")
    claims = "policy,date,type a,2025-03-20,fire a,2025-12-20,collision b,2025-03-20,shared"
    renewal = french(book.assign(**counts), claims, fit=quick_fit, years=2, keep_income=True)
    assert classes(renewal) == [95, 112, 100]
    assert renewal.frame["next_delayed_claims"].tolist() == [1, 0, 0]
    assert renewal.tables["reconciliation"]["claims"].iloc[-1] == 3


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("start,end,bm,claims 2025-01-01,2025-12-31,100,0 2025-06-01,2025-12-31,100,0", DATED),
        (
            "policy,bm,claims2024,claims2025,exposure2024,exposure2025 "
            "a,100,0,0,1,1 b,100,0,0,1,0.5",
            {},
        ),
        (
            "policy,period,bm,claims,exposure a,2025Q1,100,0,0.25 a,2025Q2,100,0,0.25 "
            "a,2025Q3,100,0,0.25 b,2025Q3,100,0,0.25",
            {},
        ),
    ],
)
def test_the_least_cover_in_every_layout(rows, options):
    assert classes(bm.renew(table(rows), "france", "bm", **options)) == [95, 100]


@pytest.mark.parametrize(
    ("heading", "cells", "wanted"),
    [
        ("at_fault", ("0", "1"), [95, 125]),
        ("Responsable", ("Non", "Oui"), [95, 125]),
        ("fault", ("no", "shared"), [95, 112]),
        ("fault", ("0", "2"), [125, 125]),
        ("cover", ("no", "yes"), [125, 125]),
    ],
)
def test_a_column_that_says_whether_the_driver_was_at_fault(heading, cells, wanted):
    claims = f"policy,date,{heading} a,2025-03-01,{cells[0]} b,2025-03-01,{cells[1]}"
    assert classes(french(f"a,{YEAR},100 b,{YEAR},100", claims)) == wanted
