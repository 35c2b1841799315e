"""One book gives one portfolio, whatever its format, its layout and its size."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
from conftest import describe, table, totals, write
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesbm as bm
from bayesbm.portfolio.formats import text

FACTORS = {"factors": "region,age"}


def random_book(seed):
    """Rows of policies and years, and their claims one by one."""
    rng, policies = np.random.default_rng(seed), 40
    names = [
        f"{prefix}{n:02d}" for n, prefix in enumerate(rng.choice(["SUM1", "0", "P-"], policies))
    ]
    rows = pd.DataFrame(
        {
            "policy": np.repeat(names, 3),
            "year": np.tile([2019, 2020, 2021], policies),
            "region": np.repeat(rng.choice(["Somme", "Zürich", "NA", "total loss"], policies), 3),
            "age": np.repeat(rng.choice([19.5, 40, 63.25], policies), 3),
            "exposure": rng.choice([73, 146, 365], 3 * policies) / 365,
            "claims": rng.poisson(0.6, 3 * policies),
        }
    )[rng.random(3 * policies) < 0.8].reset_index(drop=True)
    claims = rows.loc[rows.index.repeat(rows["claims"]), ["policy", "year"]]
    claims["amount"] = rng.integers(1, 9000, len(claims)) * 1.5
    rows["amount"] = claims["amount"].groupby(level=0).sum().reindex(rows.index, fill_value=0)
    return rows, claims


def across(rows, _):
    years = rows.pivot(index=["policy", "region", "age"], columns="year")
    return years.set_axis([f"{a} {b}" for a, b in years.columns], axis=1).reset_index(), {}


def by_dates(rows, _):
    first = pd.to_datetime(rows["year"].astype(str) + "-01-13")
    last = first + pd.to_timedelta((365 * rows["exposure"]).round() - 1, "D")
    dated = rows.drop(columns=["year", "exposure"]).assign(first=first, last=last)
    return dated, {"start": "first", "end": "last", "end_is": "last-day"}


def in_halves(rows, _):
    half = rows.assign(exposure=rows["exposure"] / 2)
    return pd.concat([half, half.assign(claims=0, amount=0.0)]), {}


def with_subtotals(rows, _):
    sums = ["exposure", "claims", "amount"]
    parts = []
    for _, own in rows.groupby("year"):
        parts += [own, pd.DataFrame([{"policy": "Subtotal", **own[sums].sum()}])]
    return pd.concat([*parts, pd.DataFrame([dict(rows[sums].sum())])]), {}


def with_listing(rows, claims):
    """Each claim has a payment too many and its recovery, beside claims of another cover."""
    paid = claims.assign(claim_id=np.arange(len(claims)), cover="TPL")
    paid["date"] = pd.to_datetime(paid.pop("year").astype(str) + "-08-15")
    parts = [paid, paid.assign(amount=70.0), paid.assign(amount=-70.0), paid.assign(cover="Fire")]
    return rows.drop(columns=["claims", "amount"]), {
        "claims_file": pd.concat(parts),
        "only": "cover=TPL",
    }


LAYOUTS = {
    "long": lambda rows, _: (rows, {}),
    "shuffled": lambda rows, _: (rows.sample(frac=1, random_state=1), {}),
    "days": lambda rows, _: (
        rows.assign(exposure=(365 * rows["exposure"]).round()),
        {"exposure_unit": "days"},
    ),
    "months": lambda rows, _: (
        rows.assign(exposure=12 * rows["exposure"]),
        {"exposure_unit": "months"},
    ),
    "averages": lambda rows, _: (
        rows.assign(amount=rows["amount"] / rows["claims"].clip(lower=1)),
        {"amount_is": "average"},
    ),
    "two names": lambda rows, _: (
        rows.assign(policy=rows["policy"].str[:-1], vehicle=rows["policy"].str[-1]),
        {"policy": "policy,vehicle"},
    ),
    "split years": lambda rows, _: (
        rows.assign(year=[f"{year}/{year - 1999}" for year in rows["year"]]),
        {},
    ),
    "across": across,
    "dates": by_dates,
    "halves": in_halves,
    "subtotals": with_subtotals,
    "listing": with_listing,
}


def as_folder(frame, path):
    path.mkdir()
    for number, part in enumerate(np.array_split(np.arange(len(frame)), 11)):
        frame.iloc[part].to_parquet(path / f"part-{number}.parquet", index=False)


def untidy(frame, path):
    rows = frame.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%y").splitlines()
    lines = ["Motor book", "", *rows[:9], "", rows[0], *rows[9:], "", "Source: head office"]
    path.write_bytes("\r\n".join(lines).encode("cp1252"))


FORMATS = {
    "DataFrame": None,
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv(index=False).encode())),
    "utf-16": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "untidy": untidy,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, engine="xlsxwriter"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "folder": as_folder,
}


def saved(frame, form, path):
    if FORMATS[form] is None:
        return frame
    FORMATS[form](frame, path := path.with_suffix(".xlsx" if form == "xlsx" else ""))
    return path


BLOCKS = [300, 1000, 4_000_000]


@pytest.mark.parametrize(("seed", "layout"), list(enumerate(LAYOUTS)))
def test_each_layout_in_each_format_gives_one_portfolio(
    seed, layout, tmp_path_factory, monkeypatch
):
    blocks = dict(zip(FORMATS, np.resize(np.roll(BLOCKS, seed), len(FORMATS)), strict=True))
    assert_one_portfolio(layout, seed, blocks, tmp_path_factory, monkeypatch)


@settings(max_examples=10)
@given(
    layout=st.sampled_from(list(LAYOUTS)),
    seed=st.integers(0, 10_000),
    form=st.sampled_from(list(FORMATS)),
    block=st.sampled_from(BLOCKS),
)
def test_any_book_gives_one_portfolio(layout, seed, form, block, tmp_path_factory, monkeypatch):
    assert_one_portfolio(layout, seed, {form: block}, tmp_path_factory, monkeypatch)


def assert_one_portfolio(layout, seed, blocks, tmp_path_factory, monkeypatch):
    """`blocks` has the formats to try, each with the characters to read at a time."""
    rows, claims = random_book(seed)
    plain = bm.read_portfolio(rows, **FACTORS)
    assert totals(plain) == (
        rows["policy"].nunique(),
        round(rows["exposure"].sum(), 6),
        len(claims),
    )
    frame, options = LAYOUTS[layout](rows, claims)
    for form, block in blocks.items():
        monkeypatch.setattr(text, "_BLOCK_CHARACTERS", int(block))
        folder, own = tmp_path_factory.mktemp("book"), dict(options)
        if "claims_file" in own:
            own["claims_file"] = saved(own["claims_file"], form, folder / "claims")
        found = bm.read_portfolio(saved(frame, form, folder / "it's [a] book"), **FACTORS, **own)
        assert describe(found) == describe(plain), form
        assert found.warnings == [], form


@pytest.mark.parametrize("form", ["csv", "untidy", "parquet"])
def test_a_really_large_file_is_read_as_a_small_one(form, tmp_path):
    rows, _ = random_book(1)
    padded = with_subtotals(rows, None)[0].assign(remarks="x" * 100_000)
    found = bm.read_portfolio(saved(padded, form, tmp_path / "book"), **FACTORS)
    assert describe(found) == describe(bm.read_portfolio(rows, **FACTORS))


def test_a_column_s_type_comes_from_all_of_it(any_size, tmp_path):
    zones = [*map(str, np.arange(6000) % 7 + 1), "07"]
    path = write(tmp_path, "zone,claims\n" + "".join(f"{zone},1\n" for zone in zones))
    assert len(bm.read_portfolio(path, factors="zone").segments) == 8
    # Only the last row shows that the month comes first, and that the comma is the decimal mark.
    days = "".join(f"{n};01/02/2020;1,000;0\n" for n in range(3000)) + "0;01/13/2020;0,5;1\n"
    portfolio = bm.read_portfolio(write(tmp_path, "policy;date;exposure;claims\n" + days))
    assert totals(portfolio) == (3000, 3000.5, 1)
    assert set(portfolio.records.periods["period"]) == {20200102, 20200113}


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (
            ["1,234.5", "€ 12", "(3)", "1e3", "1 234", "1'234.25"],
            [1234.5, 12, -3, 1000, 1234, 1234.25],
        ),
        (["1.234,5", "0,25", "12 kr", "1\u00a0234,567"], [1234.5, 0.25, 12, 1234.567]),
        (["12,34,567", " 7 ", "−2.5", "50%"], [1234567, 7, -2.5, 0.5]),
        ([1.125, "2,5"], [1.125, 2.5]),
    ],
)
def test_numbers_as_people_type_them(cells, numbers):
    frame = pd.DataFrame({"claims": 1, "x": pd.Series(cells, dtype=object)})
    assert list(bm.read_portfolio(frame, factors="x").segments["x"]) == sorted(numbers)


def test_another_script_is_not_taken_for_windows_1252(any_size, tmp_path):
    path = write(tmp_path, "zone,claims\nМосква,1\n".encode("cp1251"))
    with pytest.raises(bm.InputError, match="--encoding"):
        bm.read_portfolio(path, factors="zone")
    assert (
        bm.read_portfolio(path, factors="zone", encoding="cp1251").segments["zone"][0] == "Москва"
    )


def test_codes_are_not_numbers():
    frame = table("claims,a,b 1,18_25,01 1,26_35,2")
    assert bm.read_portfolio(frame, factors="a,b").segments.to_numpy().tolist() == [
        ["18_25", "01"],
        ["26_35", "2"],
    ]


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        (["15/03/19", "01/01/20"], [20190315, 20200101]),
        (["3/15/2019 10:00", "1/1/2020 9:30"], [20190315, 20200101]),
        (["2022Q1", "Q3 2022"], [20220101, 20220701]),
        (["2011-11", "2011-12"], [20111101, 20111201]),
        (["2011/12", "2012/2013"], [2011, 2012]),
        (["Year 0", "Year 1"], [0, 1]),
        (["2003.0", "2,004"], [2003, 2004]),
        (["31JAN2020", "1 March 2020"], [20200131, 20200301]),
    ],
)
def test_periods(cells, keys):
    portfolio = bm.read_portfolio(
        pd.DataFrame({"policy": 1, "period": cells, "claims": 1}), exposure="none"
    )
    assert list(portfolio.records.periods["period"]) == keys


def test_dates_in_doubt_are_settled_by_an_option():
    frame = table("policy,date,claims 1,01/02/2020,1 1,02/01/2020,0").assign(exposure=0.05)
    with pytest.raises(bm.InputError, match="--date-order"):
        bm.read_portfolio(frame)
    periods = bm.read_portfolio(frame, date_order="mdy").records.periods
    assert periods[["period", "claims"]].to_numpy().tolist() == [[20200102, 1], [20200201, 0]]


MIDNIGHTS = pd.to_datetime(["2019-01-01", "2020-01-01"])


@pytest.mark.parametrize("form", ["DataFrame", "parquet"])
@pytest.mark.parametrize(
    ("periods", "keys"),
    [
        (MIDNIGHTS.tz_localize("Europe/Paris"), [20190101, 20200101]),
        (MIDNIGHTS.tz_localize("+05:30"), [20190101, 20200101]),
        ((MIDNIGHTS + pd.Timedelta(hours=23)).tz_localize("America/Denver"), [20190101, 20200101]),
        (MIDNIGHTS.to_period("Y"), [2019, 2020]),
        (MIDNIGHTS.to_period("Q"), [20190101, 20200101]),
        (pd.Categorical([2019, 2020]), [2019, 2020]),
    ],
)
def test_typed_periods_are_as_written(form, periods, keys, tmp_path):
    frame = pd.DataFrame({"policy": ["A", "A"], "period": periods, "claims": 1}).set_index("policy")
    portfolio = bm.read_portfolio(saved(frame, form, tmp_path / "book"))
    assert portfolio.policies == 1
    assert list(portfolio.records.periods["period"]) == keys


@pytest.mark.parametrize("form", ["DataFrame", "parquet"])
def test_an_index_that_is_a_range_still_names_the_policies(form, quick_fit, tmp_path):
    frame = pd.DataFrame({"claims": [0, 1, 0]}, pd.RangeIndex(100, 130, 10, name="policy"))
    priced = bm.price(quick_fit, saved(frame, form, tmp_path / "book")).to_frame()
    assert list(priced["policy"]) == [100, 110, 120]


@pytest.mark.parametrize("form", ["DataFrame", "csv", "xlsx", "parquet"])
def test_awkward_columns(form, tmp_path):
    frame = pd.DataFrame(
        {"Age": [1.0, 2, 2], "age": [7, 8, 9], "new": [True, False, True], "line": 5, "claims": 1}
    )
    frame['it\'s "odd"'] = [b"a", b"b", b"a"] if form in ("DataFrame", "parquet") else list("aba")
    factors = ["Age", "age", "new", "line", 'it\'s "odd"']
    portfolio = bm.read_portfolio(
        saved(frame, form, tmp_path / "b"), factors=factors, categorical="Age"
    )
    assert portfolio.segments.to_numpy().tolist() == [
        ["1", 7, "True", 5, "a"],
        ["2", 8, "False", 5, "b"],
        ["2", 9, "True", 5, "a"],
    ]


def test_folders_of_parts(tmp_path):
    rows = pd.DataFrame({"zone": list("123"), "claims": [1, 0, 2]})
    book = tmp_path / "zone=1" / "book"
    parts = ["year=2019/a.parquet", "year=2020/2020.parquet/b.parquet"]
    for name in [*parts, "_temporary/0/a.parquet", "year=2019/_c.parquet", ".old/a.parquet"]:
        (book / name).parent.mkdir(parents=True, exist_ok=True)
        (rows if "2020" in name else rows[["claims", "zone"]].rename(columns=str.upper)).to_parquet(
            book / name
        )
    portfolio = bm.read_portfolio(book, factors="zone")
    assert totals(portfolio) == (6, 6, 6) and len(portfolio.segments) == 3
    assert set(portfolio.records.periods["period"]) == {2019, 2020}


def test_rows_keep_their_numbers_after_a_drop(quick_fit, tmp_path):
    rows = pd.DataFrame(
        {"exposure": np.where(np.arange(600) == 5, -1, 1), "claims": np.arange(600) % 4}
    )
    priced = bm.price(
        quick_fit, saved(rows, "folder", tmp_path / "b"), drop_invalid=True
    ).to_frame()
    assert list(priced["policy"]) == [n for n in range(1, 601) if n != 6]
    assert list(priced["claims"]) == list((priced["policy"] - 1) % 4)


@pytest.mark.parametrize("result", ["#REF!", "#N/A", 0, None])
def test_an_error_or_a_formula_without_a_value_is_not_an_empty_cell(result, tmp_path):
    if result is None:
        book = openpyxl.Workbook()
        book.active.append([0, 1, 2, 3])
        book.active.append([9000, "=1+1", 80, 7])
        book.save(tmp_path / "a.xlsx")
    else:
        with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, [0, 1, 2, 3])
            sheet.write_row(1, 0, [9000, 0, 80, 7])
            sheet.write_formula(1, 1, "=Z9", None, result)
    with pytest.raises(bm.InputError, match="cell B2"):
        bm.read_portfolio(tmp_path / "a.xlsx")


def test_formulas_with_values_and_errors_elsewhere_are_no_obstacle(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["claims", "remark"])
        sheet.write_formula(1, 0, "=1+1", None, 2)
        sheet.write_formula(1, 1, "=1/0", None, "#DIV/0!")
        sheet.write(2, 0, 0)
    assert totals(bm.read_portfolio(tmp_path / "a.xlsx")) == (2, 2, 2)
