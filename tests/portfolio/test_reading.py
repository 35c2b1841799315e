"""Files as people save them give what a clean file gives, or an error that names the cause."""

import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import describe, table, totals, write
from hypothesis import given
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.portfolio.formats.toml import read_toml
from bayesbm.portfolio.small_tables import read_grid
from bayesbm.scales.reading import read_rules

COUNTS = "claims,policies\n0,12261\n1,2168\n2,401\n3+,99\n"
ROWS = """policy,year,exposure,claims,amount,region
007,2020,0.5,1,1200.5,Zürich
007,2021,1,0,0,Zürich
010,2021,0.25,2,30.25,Bern
011,2020,1,0,0,Bern
"""
RULES = "class,premium,0,1+\n1,61.5,1,3\n2,80,1,3\n3,100,2,3\n"
GRID = "frequency,weight\n0.25,0.75\n1.5,0.25\n"


def describe_rules(rules):
    return rules.labels, rules.moves.tolist(), rules.premiums.tolist()


READERS = {
    "counts": (COUNTS, lambda path: describe(bm.read_portfolio(path))),
    "rows": (ROWS, lambda path: describe(bm.read_portfolio(path, factors="region"))),
    "rules": (RULES, lambda path: describe_rules(read_rules(path))),
    "grid": (GRID, lambda path: {k: list(v) for k, v in read_grid(path).items()}),
}


def header(change):
    return lambda text: change(text.split("\n", 1)[0]) + "\n" + text.split("\n", 1)[1]


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "semicolons": lambda text: text.replace(",", ";").replace(".", ","),
    "shouting": header(lambda line: " " + line.upper().replace(",", " , ")),
    "title": lambda text: "Motor book, 2021\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,\n"),
    "total": lambda text: text + "Total" + ",1" * text.split("\n")[0].count(",") + "\n",
    "footnote": lambda text: text + "\nSource: head office\n",
    "code fence": lambda text: f"```csv\n{text}```\n",
    "units": header(lambda line: f"{line}\n-{',[years]' * (line.count(',') - 1)},EUR"),
}


def write_sheets(path, **sheets):
    book = openpyxl.Workbook()
    for name, text in sheets.items():
        sheet = book.create_sheet(name)
        for line in ["Title", "", *text.splitlines()]:
            sheet.append(
                [
                    float(c) if re.fullmatch(r"0|0\.\d+|[1-9][\d.]*", c) else c
                    for c in line.split(",")
                ]
            )
    book.save(path)
    return path


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("form", [*FORMS, "workbook"])
def test_every_reader_takes_every_form(reader, form, tmp_path):
    text, read = READERS[reader]
    saved = (
        write_sheets(tmp_path / "a.xlsx", one=text)
        if form == "workbook"
        else write(tmp_path, FORMS[form](text))
    )
    assert read(saved) == read(write(tmp_path, text, "clean.csv"))


@pytest.mark.parametrize(
    "text",
    [
        *(COUNTS.replace("3+", cell) for cell in (">=3", "≥ 3", ">2", "3 or more")),
        'claims,policies\n0,"12,261"\n1,"2,168"\n2,401\n3+,99\n',
        "claims;policies\n0;12.261\n1;2.168\n2;401\n3+;99\n",
        "claims;policies\n0;12 261\n1;2'168\n2;401\n3+;99\n",
        COUNTS + ",14929\n",
        "claims,0,1,2,3+,Total\npolicies,12261,2168,401,99,14929\n",
        "0,1,2,≥3\n12261,2168,401,99\n",
        COUNTS.replace("claims,policies", "Number of claims,Observed"),
    ],
)
def test_count_tables(text, tmp_path):
    histories = bm.read_portfolio(write(tmp_path, text)).histories
    assert histories[["claims", "is_open", "policies"]].to_numpy().tolist() == [
        [0, False, 12261],
        [1, False, 2168],
        [2, False, 401],
        [3, True, 99],
    ]


@pytest.mark.parametrize(
    "text",
    [
        re.sub(r"(202\d),", r"\1-01-01,", ROWS),
        re.sub(r"(202\d),", r"31.03.\1,", ROWS),
        ROWS + ",,2.75,3,1230.75,\n",
        ROWS + "012,2021,0,0,0,Bern\n",
        ROWS.replace("1,0,0,Zürich", "1,0,0, Zu\u0308rich "),
        "policy,region,claims 2020,claims 2021,exposure 2020,exposure 2021,"
        "amount 2020,amount 2021\n"
        "007,Zürich,1,0,0.5,1,1200.5,0\n010,Bern,,2,,0.25,,30.25\n011,Bern,0,,1,,0,\n",
    ],
)
def test_layouts_of_policies(text, tmp_path):
    read = READERS["rows"][1]
    assert read(write(tmp_path, text)) == read(write(tmp_path, ROWS, "clean.csv"))


def test_a_claims_listing_is_joined_by_policy(tmp_path):
    clean = write(tmp_path, ROWS)
    policies = pd.read_csv(clean, dtype=str).drop(columns=["claims", "amount"])
    listing = "policy,date,amount\n010,2021-02-01,10\n007,2020-12-31,1200.5\n010,2021-07-01,20.25\n"
    joined = bm.read_portfolio(
        policies, claims_file=write(tmp_path, listing, "b.csv"), factors="region"
    )
    assert describe(joined) == READERS["rows"][1](clean)
    with pytest.raises(bm.InputError, match=r"b\.csv.*1 row has no matching policy.*line 5"):
        bm.read_portfolio(
            policies, claims_file=write(tmp_path, listing + "099,2021-01-01,1\n", "b.csv")
        )


def test_a_cover_sheet_is_passed_over_with_a_note(tmp_path):
    path = write_sheets(tmp_path / "a.xlsx", About="Motor book\nExported on 2024-01-31", Data=ROWS)
    portfolio = bm.read_portfolio(path)
    assert portfolio.policies == 3
    assert 'a.xlsx: the sheet "Data" was read; the others hold no numbers.' in portfolio.notes


def test_a_sheet_must_be_chosen(tmp_path):
    path = write_sheets(tmp_path / "a.xlsx", Counts=COUNTS, Rows=ROWS)
    assert bm.read_portfolio(path, sheet="rows").policies == 3
    with pytest.raises(bm.InputError, match="--sheet"):
        bm.read_portfolio(path)


@pytest.mark.parametrize(
    ("row", "column", "problem"),
    [
        ("012,2021,1,-1,0,Bern", "claims", "a negative number of claims"),
        ("012,2021,1,0.5,9,Bern", "claims", "a fractional number of claims"),
        ("012,2021,1,,0,Bern", "claims", "no number of claims"),
        ("012,2021,1,two,0,Bern", "claims", "something other than a number"),
        ("012,2021,1,1e9,9,Bern", "claims", "more claims than the limit"),
        ("012,2021,0,1,9,Bern", "exposure", "claims but no exposure"),
        ("012,2021,1,0,9,Bern", "amount", "an amount but no claims"),
        ("012,2021,1,0,0,", "region", "no level"),
        ("012,2021,1,0,0,#REF!", "region", "an error for a level"),
        ("#N/A,2021,1,0,0,Bern", "policy", "no policy"),
        ("012,soon,1,0,0,Bern", "year", "no year or date"),
        ("012,2021,1_0,0,0,Bern", "exposure", "something other than a number"),
        ("007,2021,1,0,0,Bern", "policy", "a policy and period that came before"),
    ],
)
def test_bad_rows_are_named_and_dropped_only_on_request(row, column, problem, any_size, tmp_path):
    clean = READERS["rows"][1](write(tmp_path, ROWS, "clean.csv"))
    path = write(tmp_path, f"{ROWS}{row}\n")
    with pytest.raises(
        bm.InputError, match=rf'file\.csv, column "{column}": 1 row has {problem}.*line 6'
    ):
        bm.read_portfolio(path, factors="region")
    portfolio = bm.read_portfolio(path, factors="region", drop_invalid=True)
    assert describe(portfolio) == clean
    assert list(portfolio.set_aside["line"]) == [6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("claims,policies\n", "no rows"),
        ("claims,policies\n0,50\n", "has no claims"),
        ("claims\n0\n1\n2+\n", "no column of policies"),
        ("claims;exposure\n1;1.250\n0;2.500\n", "decimals or thousands"),
        ("a,b\n1,2\n", "--claims"),
        ("claims,nclaims\n1,2\n", "could be"),
        (b"PAR1 not really", "damaged"),
        (b"PK\x03\x04 not really", "damaged"),
        (gzip.compress(COUNTS.encode(), mtime=0)[:30], "damaged"),
        (ROWS.encode() + b"012,2021,1,0,0,Gen\xe8ve\n", "line 6 is not"),
        ('claims,note\n1,"open\n0,a\n2,b\n', "line 2.*quotation mark"),
        ('claims,note\n1,"open\n0,a\n2,"b\n0,c\n', "line 2.*quotation mark"),
        ("claims,note\n1,a\n0,b,c\n", "line 3 has more cells"),
    ],
)
def test_unusable_files(content, message, any_size, tmp_path):
    with pytest.raises(bm.InputError, match=message):
        bm.read_portfolio(write(tmp_path, content))


def test_full_width_digits_are_numbers_and_dates():
    rows = {
        "date": ["１２／３１／２０１９", "01/02/2020"],
        "claims": ["２", "0"],
        "exposure": ["５０％", "０．２５"],
    }
    portfolio = bm.read_portfolio(pd.DataFrame(rows))
    assert totals(portfolio) == (2, 0.75, 2)
    assert set(portfolio.records.periods["period"]) == {20191231, 20200102}


def test_a_study_may_have_a_code_fence_and_a_date_without_quotes(tmp_path):
    path = write(tmp_path, "```toml\n[[renew]]\nas_at = 2020-12-31\n```\n", "study.toml")
    assert read_toml(path) == {"renew": [{"as_at": "2020-12-31"}]}


def test_levels_that_look_alike_get_a_warning():
    frame = pd.DataFrame({"claims": [1, 0, 2], "region": ["Bern", "bern.", "Basel"]})
    assert "look alike" in bm.read_portfolio(frame, factors="region").warnings[0]


def test_cells_that_span_lines_keep_the_line_numbers_right(any_size, tmp_path):
    rows = "".join(f'{n % 2},"line one\n{"x" * n}\nline three"\n' for n in range(30))
    assert totals(bm.read_portfolio(write(tmp_path, f"claims,note\n{rows}"))) == (30, 30, 15)
    with pytest.raises(bm.InputError, match="first: line 92"):
        bm.read_portfolio(write(tmp_path, f"claims,note\n{rows}-1,\n"))


@given(st.integers(0, 10_000))
def test_reduction_conserves_every_segment(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"policy": np.arange(1200) // 3, "year": np.arange(1200) % 3})
    frame = frame.assign(
        zone=rng.integers(0, 40, 1200),
        claims=rng.poisson(0.2, 1200),
        exposure=rng.choice([0.5, 1], 1200),
    )
    portfolio = bm.read_portfolio(frame, factors="zone")
    assert portfolio.policies == 400
    for column in ("claims", "exposure"):
        np.testing.assert_allclose(
            portfolio.by_segment(column), frame.groupby("zone")[column].sum()
        )


def test_too_many_levels_are_refused():
    frame = pd.DataFrame({"claims": 1, "town": [f"t{number}" for number in range(600)]})
    with pytest.raises(bm.InputError, match="past the limit of 500"):
        bm.read_portfolio(frame, factors="town")


@pytest.mark.parametrize("mark", ["NULL", "NA", "."])
def test_a_count_across_the_page_may_be_marked_as_missing(mark):
    portfolio = bm.read_portfolio(table(f"zone,0,1,2,3 a,100,20,3,{mark} b,100,10,2,1"))
    assert (portfolio.exposure, portfolio.claims) == (236, 43)


def test_a_recovery_for_all_years_is_counted_once_without_claims():
    wide = table("policy,claims2021,claims2022,claims2023,amount a,1,0,1,500 b,0,0,,-90 c,0,0,0,0")
    assert bm.read_portfolio(wide).reconciliation["amount"].iloc[0] == pytest.approx(410)


def test_rows_of_whole_months_show_that_an_end_date_is_the_day_after():
    rows = table("policy,start,end,claims a,2023-01-01,2023-07-01,0 a,2023-07-01,2024-01-01,1")
    assert bm.read_portfolio(rows, start="start", end="end").exposure == pytest.approx(1)
