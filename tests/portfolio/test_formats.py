"""Compressed files, the files of statistical programs, and tables in memory."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import sys
import tarfile
import zipfile

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from conftest import GAMMA, ROOT, describe, table, totals, write
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import feather

import bayesbm as bm
from bayesbm import limits
from bayesbm.portfolio.cells import labels
from bayesbm.portfolio.database import literal, open_database

# R wrote these from the rows of book.csv; see write.R there.
FILES = ROOT / "tests" / "fixtures" / "formats"
CSV = (FILES / "book.csv").read_bytes()
OPTIONS = {"start": "start", "end": "end", "factors": "zone"}
FRAME = pd.read_csv(FILES / "book.csv", dtype={"policy": str}, parse_dates=["start", "end"])


def read(source, **options):
    return bm.read_portfolio(source, **OPTIONS | options)


def assert_is_the_book(portfolio):
    assert totals(portfolio) == (4, round((365 + 366 + 366 + 184 + 366 + 307) / 365, 6), 4)
    assert list(portfolio.segments["zone"]) == ["Bern", "Genève", "Zürich"]
    assert list(portfolio.amounts["amount"].round(2)) == [80.25, 300, 1250.5]
    starts = {20190101, 20200101, 20190315, 20200315, 20190701, 20200229}
    assert set(portfolio.records.periods["period"]) == starts and portfolio.warnings == []


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved_by(save):
    save(buffer := io.BytesIO())
    return buffer.getvalue()


def arrow_stream(buffer):
    with pa.ipc.new_stream(buffer, (rows := pa.table(FRAME)).schema) as writer:
        writer.write_table(rows, 2)


@pytest.mark.parametrize(
    "name",
    [
        *("book.sas7bdat", "book.xpt", "book.dta", "book.sav", "book.zsav", "book.rds"),
        *("data-table.rds", "labelled.rda"),
    ],
)
def test_a_statistical_file_gives_its_dates_labels_and_missing_values(name, tmp_path):
    content = (FILES / name).read_bytes()
    assert_is_the_book(read(write(tmp_path, content, "no suffix")))
    with pytest.raises(bm.InputError, match=r"^cut\b.*(damaged|cannot be read|cut short)"):
        read(write(tmp_path, content[: len(content) // 2 + 1], "cut"))


PACKED = {
    "a.csv.bz2": lambda: bz2.compress(CSV),
    "a.csv.xz": lambda: lzma.compress(CSV),
    "a.zip": lambda: zipped({"a.csv": CSV}),
    "from a mac.zip": lambda: zipped(
        {"d/": b"", "d/a.csv": CSV, "__MACOSX/d/._a.csv": b"\0", "d/.DS_Store": b"\0"}
    ),
    "documented.zip": lambda: zipped({"README.txt": b"Read me", "a.txt": CSV}),
    "utf-16.zip": lambda: zipped({"a.csv": CSV.decode().encode("utf-16")}),
    "workbook.zip": lambda: zipped({"a.xlsx": saved_by(FRAME.to_excel)}),
    "a.dta.gz": lambda: gzip.compress((FILES / "book.dta").read_bytes()),
    "sas.zip": lambda: zipped({"a.sas7bdat": (FILES / "book.sas7bdat").read_bytes()}),
    "a.parquet.xz": lambda: lzma.compress(saved_by(FRAME.to_parquet)),
    "a.feather": lambda: saved_by(FRAME.to_feather),
    "polars.arrow": lambda: saved_by(pl.from_pandas(FRAME).write_ipc),
    "a.arrows": lambda: saved_by(arrow_stream),
    "version 114.dta": lambda: saved_by(
        lambda file: FRAME.rename(columns={"end": "End"}).to_stata(file, version=114)
    ),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_file_is_read_by_its_content(name, tmp_path):
    assert_is_the_book(read(write(tmp_path, PACKED[name](), name)))


@pytest.mark.parametrize("name", ["a.csv.bz2", "a.csv.xz", "a.zip", "a.feather"])
def test_a_cut_file_is_called_damaged(name, tmp_path):
    with pytest.raises(bm.InputError, match=f"{name}: .* is damaged"):
        read(write(tmp_path, PACKED[name]()[:-30], name))


@pytest.mark.filterwarnings("ignore:.*V1")
def test_the_first_version_of_feather_and_a_portable_spss_file(tmp_path):
    feather.write_feather(pd.DataFrame({"claims": [0, 2, 1]}), tmp_path / "a.feather", version=1)
    pyreadstat.write_por(pd.DataFrame({"CLAIMS": [0, 2, 1]}), str(tmp_path / "a.por"))
    for name in ("a.feather", "a.por"):
        assert totals(bm.read_portfolio(tmp_path / name)) == (3, 3, 3)


def test_one_data_frame_of_a_workspace_is_chosen_as_a_sheet_is():
    with pytest.raises(bm.InputError, match=r"several data frames \(book, rates\).*--sheet"):
        read(FILES / "two-tables.RData")
    assert_is_the_book(read(FILES / "two-tables.RData", sheet="book"))
    with pytest.raises(bm.InputError, match="without a data frame"):
        read(FILES / "vector.rds")


def test_r_s_missing_values_and_midnights_of_an_unknown_zone():
    portfolio = bm.read_portfolio(
        FILES / "gaps.rds", factors="zone,young", blank_level="none", drop_invalid=True
    )
    assert totals(portfolio) == (2, 2, 3) and list(portfolio.set_aside["line"]) == [3]
    assert portfolio.segments.to_numpy().tolist() == [["NA", "True"], ["none", "none"]]
    assert set(portfolio.records.periods["period"]) == {20190101, 20190701}


def test_a_sheet_is_not_ignored_in_silence(caplog):
    read(FILES / "book.csv", sheet="2019")
    assert 'book.csv has no sheets, so the sheet "2019"' in caplog.text


@pytest.mark.parametrize(
    ("unit", "grain", "periods"),
    [
        ("ty", "number", {2019, 2020}),
        ("tq", "quarter", {20190401, 20200101}),
        ("tm", "month", {20190501, 20200201}),
        ("td", "date", {20190517, 20200229}),
        ("tc", "date", {20190517, 20200229}),
    ],
)
def test_stata_s_units_of_time(unit, grain, periods, tmp_path):
    rows = pd.DataFrame({"period": pd.to_datetime(["2019-05-17", "2020-02-29"]), "claims": 1})
    rows.to_stata(tmp_path / "a.dta", convert_dates={"period": unit}, write_index=False)
    records = bm.read_portfolio(tmp_path / "a.dta", exposure="none").records
    assert (records.grain, set(records.periods["period"])) == (grain, periods)


@pytest.mark.parametrize("save", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_a_value_label_is_a_level_and_its_code_a_quantity(save, tmp_path):
    codes = np.arange(40) % 3 + 1
    rows = pd.DataFrame({"policy": np.arange(40), "age": np.arange(40) + 18})
    rows = rows.assign(claims=codes, zone=codes, amount=100 * (codes - 1))
    value_labels = {
        # As Stata's `encode` makes them from text.
        "claims": {1: "0", 2: "1", 3: "2"},
        "policy": {0: "Smith", 1: "Smith"},
        "age": {18: "youngest"},
        "zone": {1: "north", 2: "south"},
        "amount": {0: "nothing"},
    }
    save(rows, str(tmp_path / "a"), variable_value_labels=value_labels)
    expected = rows.assign(claims=codes - 1, zone=np.array(["north", "south", "3"])[codes - 1])
    found, plain = (
        bm.read_portfolio(own, factors="age,zone") for own in (tmp_path / "a", expected)
    )
    assert describe(found) == describe(plain)


@pytest.mark.parametrize(("name", "module"), [("book.sav", "pyreadstat"), ("book.rds", "rdata")])
def test_a_missing_extra_is_named_and_stata_needs_none(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(bm.InputError, match=f'extra "formats".*pip install {module}'):
        read(FILES / name)
    assert_is_the_book(read(FILES / "book.dta"))


def test_a_transport_file_with_two_tables_is_refused(tmp_path):
    content = (FILES / "book.xpt").read_bytes()
    with pytest.raises(bm.InputError, match="several tables"):
        read(write(tmp_path, content + content[240:], "two.xpt"))


def tar(buffer):
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.add(FILES / "book.csv", "book.csv")


def locked_zip():
    content = bytearray(zipped({"a.csv": CSV}))
    content[content.index(b"PK\1\2") + 8] |= 1
    return bytes(content)


def sqlite():
    (database := sqlite3.connect(":memory:")).execute("CREATE TABLE book (claims)")
    return database.serialize()


OTHER_FILES = {
    "a PDF document": lambda: b"%PDF-1.7\n%\xe2\xe3",
    "a web page": lambda: FRAME.to_html().encode(),
    "an XML document": lambda: b'<?xml version="1.0"?><Workbook/>',
    "JSON": lambda: FRAME.to_json(orient="records", date_format="iso").encode(),
    "an SQLite database": sqlite,
    "a Python pickle": lambda: pickle.dumps(FRAME),
    "a NumPy array": lambda: saved_by(lambda file: np.save(file, [1, 2])),
    "a picture": (ROOT / "docs" / "report.png").read_bytes,
    "as a saved fit is": (FILES.parent / "format-2.nc").read_bytes,
    "a tar archive": lambda: saved_by(tar),
    "a Zstandard file": lambda: pa.compress(CSV, "zstd", asbytes=True),
    "a Word document": lambda: zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    r"a zip archive of 2 files \(a.csv, b.csv\)": lambda: zipped({"a.csv": CSV, "b.csv": CSV}),
    "an empty zip archive": lambda: zipped({}),
    "protected by a password": locked_zip,
    "compressed twice": lambda: zipped({"a.csv.gz": gzip.compress(CSV)}),
    "another archive": lambda: zipped({"a.zip": zipped({"a.csv": CSV})}),
    "a binary file of an unknown kind": lambda: np.random.default_rng(1).bytes(5000),
    "damaged by zero bytes": lambda: CSV * 20 + bytes(50),
}


@pytest.mark.parametrize("kind", OTHER_FILES)
def test_any_other_file_is_named_for_what_it_is(kind, tmp_path):
    with pytest.raises(bm.InputError, match=f"^book.xls .*{kind}") as refusal:
        read(write(tmp_path, OTHER_FILES[kind](), "book.xls"))
    assert "--encoding" not in str(refusal.value)


@pytest.mark.parametrize("heading", ["A", "X", "ORC", "BZh9", "FEA1", "RDX3", "{a}", "<age>", "PK"])
def test_text_that_begins_like_a_signature_is_text(heading, tmp_path):
    assert bm.read_portfolio(write(tmp_path, f"{heading},claims\n2,1\n3,0\n")).policies == 2


@pytest.mark.parametrize("start", [b"claims\n", b"PAR1"], ids=["text", "binary"])
@pytest.mark.parametrize("pack", [bz2.compress, lambda raw: zipped({"a": raw}, zipfile.ZIP_BZIP2)])
def test_a_file_that_unpacks_past_its_limit_is_refused(start, pack, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREELY_UNPACKED_BYTES", 500_000)
    with pytest.raises(bm.InputError, match="unpacks to more than the limit of 500,000 bytes"):
        bm.read_portfolio(write(tmp_path, pack(start + b"1\n" * 300_000)))


def test_a_statistical_file_past_its_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "LOADED_BYTES", 500)
    with pytest.raises(bm.InputError, match=r"Bytes in book\.rds: .* past the limit of 500\."):
        read(FILES / "book.rds")


IN_MEMORY = {
    "Polars": pl.from_pandas,
    "lazy Polars": lambda frame: pl.from_pandas(frame).lazy(),
    "Arrow": pa.table,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "DuckDB": lambda frame: duckdb.connect().from_arrow(pa.table(frame)),
}


@pytest.fixture(params=IN_MEMORY)
def in_memory(request):
    return IN_MEMORY[request.param]


def test_a_table_in_memory_is_read_as_a_data_frame_is(in_memory):
    local = FRAME.assign(start=FRAME["start"].dt.tz_localize("Pacific/Auckland"))
    is_duckdb = isinstance(in_memory(FRAME), duckdb.DuckDBPyRelation)
    # DuckDB keeps no time zone with a column.
    portfolio = read(in_memory((FRAME if is_duckdb else local).astype({"zone": "category"})))
    assert_is_the_book(portfolio)
    listing = FRAME.loc[[1, 1, 2, 5], ["policy", "start"]].assign(amount=[1000, 250.5, 300, 80.25])
    policies, claims = in_memory(FRAME.iloc[:, :4]), in_memory(listing)
    joined = read(policies, claims_file=claims, claim_date="start")
    assert_is_the_book(joined)
    again = read(policies, claims_file=claims, claim_date="start")
    assert again.origin["sha256"] == joined.origin["sha256"] != portfolio.origin["sha256"]


def test_every_function_takes_tables_in_memory(in_memory, book, book_fit):
    rules = pd.read_csv(ROOT / "data" / "rules" / "brazil.csv")
    premiums = pd.DataFrame({"class": rules["class"], "relativity": np.arange(70, 140, 10)})
    shares = table("years,claims,policies 1,0,80 1,1,20")
    rows = book.head(600).assign(bm=4)
    groups = table("g,r a,1 a,2 b,7 b,9")
    calls = [
        lambda to: bm.price(book_fit, to(rows)),
        lambda to: bm.backtest(to(rows), families=["poisson"], method="ml", severity=False),
        lambda to: bm.renew(to(rows), to(rules), "bm", premiums=to(premiums)),
        lambda to: bm.class_scale(GAMMA, to(rules)),
        lambda to: bm.premium_table(
            GAMMA, max_years=1, max_claims=1, collective="balanced:0.5", shares=to(shares)
        ),
        lambda to: bm.credibility(to(groups), "g", "r"),
    ]
    for call in calls:
        pd.testing.assert_frame_equal(call(in_memory).frame, call(lambda frame: frame).frame)


def test_a_run_takes_tables_in_memory_and_its_study_repeats_on_files(book, tmp_path):
    rows, quick = book.head(600), {"method": "ml", "draws": 50, "families": "poisson-gamma"}
    policies = pl.from_pandas(rows[["policy", "year", "exposure"]]).lazy()
    listing = rows.loc[rows.index.repeat(rows["claims"]), ["policy", "year"]]
    result = bm.run(policies, tmp_path, claims_file=listing, **quick)
    assert result.fit.portfolio.claims == len(listing) and "Backtest" in result.steps
    assert "data.parquet and" in result.notes[1] and not list(tmp_path.glob("*.parquet"))
    policies.sink_parquet(tmp_path / "data.parquet")
    listing.to_parquet(tmp_path / "claims.parquet")
    again = bm.run(tmp_path / "study.toml", tmp_path / "again")
    pd.testing.assert_frame_equal(again.tables["parameters"], result.tables["parameters"])


def test_numbers_of_a_dictionary_are_levels_and_long_identifiers_stay_whole():
    zone = pa.array([1, 2, 3]).dictionary_encode()
    rows = pa.table({"policy": [2**53, 2**53 + 1, None], "zone": zone, "claims": [1, 0, 0]})
    portfolio = bm.read_portfolio(rows, factors="zone", drop_invalid=True)
    assert portfolio.policies == 2 and list(portfolio.segments["zone"]) == ["1", "2"]


def test_a_column_that_parquet_cannot_hold_does_not_stop_a_relation():
    rows = "SELECT n AS claims, INTERVAL (n) DAY AS wait, uuid() AS policy FROM range(3) AS t(n)"
    assert totals(bm.read_portfolio(duckdb.connect().sql(rows))) == (3, 3, 3)


def test_what_is_no_table_is_named():
    with pytest.raises(bm.InputError, match=r"a DuckDB relation, not ndarray"):
        bm.read_portfolio(np.zeros(3))
    relation = (connection := duckdb.connect()).sql("SELECT 1 AS claims")
    connection.close()
    with pytest.raises(bm.InputError, match=r"Relation cannot be read.*closed"):
        bm.read_portfolio(relation)


@pytest.mark.parametrize(
    "written", ["15OCT{}:00:00:00", "15oct{}:23:59:59.5", "15OCT{}:8:30", "15oct{} 00:00:00"]
)
@pytest.mark.parametrize("year", ["2018", "18"])
def test_a_time_stamp_of_sas_or_stata_is_a_date(written, year):
    rows = pd.DataFrame({"start": [written.format(year)], "end": "14MAR2019:00:00:00", "k": 1})
    portfolio = bm.read_portfolio(rows, start="start", end="end")
    assert list(portfolio.records.periods["period"]) == [20181015]
    assert portfolio.exposure == pytest.approx(151 / 365)


@pytest.mark.parametrize("missing", [".", " . ", ".A", "._", "<NA>", "\\N"])
@pytest.mark.parametrize("amount", ["1042.5", "1042,5"])
def test_a_missing_number_of_sas_or_a_database_is_empty(missing, amount, tmp_path):
    path = write(tmp_path, f"claims;amount\n0;{missing}\n1;{amount}\n")
    assert list(bm.read_portfolio(path, amount="amount").amounts["amount"]) == [1042.5]
    with pytest.raises(bm.InputError, match=r'"claims": 1 row.*line 2'):
        bm.read_portfolio(write(tmp_path, f"claims;amount\n{missing};0\n1;{amount}\n"))


def test_a_dot_is_an_open_end_and_no_identifier():
    rows = table("policy,start,end,claims 1,01JAN2019,31DEC2019,1 2,01DEC2019,.,0")
    portfolio = bm.read_portfolio(rows, start="start", end="end", as_at="2019-12-31")
    assert portfolio.exposure == pytest.approx(1 + 31 / 365)
    with pytest.raises(bm.InputError, match='"policy": 2 rows'):
        bm.read_portfolio(table("policy,claims 1,1 .,0 .,1"))


def test_spaces_that_cannot_be_told_apart_make_one_level_and_one_policy():
    names = ["A 1", "A\xa01", "A  1", "\ufeffA 1\u200b", "A\t1"]
    rows = pd.DataFrame({"policy": names, "zone": names, "year": range(5), "claims": 1})
    portfolio = bm.read_portfolio(rows, factors="zone")
    assert portfolio.policies == 1 and list(portfolio.segments["zone"]) == ["A 1"]


@given(st.text(" \t\n\xa0\u202f\u3000\u200b\xad\ufeffae\u0301.07", max_size=8))
def test_a_typed_level_is_spelt_as_a_cell_is(text):
    with open_database() as database:
        database.execute(labels.MACROS)
        (cell,) = database.row(f"SELECT label_of({literal(text)})")
    assert labels.label_of(text) == (cell or "")
