"""An option takes effect, or the command says that it does not."""

import pandas as pd
import pytest
from conftest import GAMMA, ROOT

import bayesbm as bm
from bayesbm.study import steps

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("idle")
    book = bm.simulate(GAMMA, 400, 2).drop(columns="risk")
    book = book.assign(bm=book["policy"] % 3 + 9, fuel=book["policy"] % 2, paid=book["claims"])
    book.to_csv(folder / "book.csv", index=False)
    bm.save_fit(bm.fit(book, method="ml", draws=50), folder / "fit.nc")
    return folder


def test_a_categorical_column_is_a_factor(folder):
    path, named = folder / "book.csv", {"factors": "fuel", "categorical": "bm"}
    fit = bm.fit(bm.read_portfolio(path, **named), method="ml", draws=50)
    listed = bm.read_portfolio(path, factors="fuel,bm", categorical="bm")
    pd.testing.assert_frame_equal(fit.portfolio.segments, listed.segments)
    assert sorted(set(listed.segments["bm"])) == ["10", "11", "9"]
    prices = bm.price(fit, path, **named)
    assert prices.frame["base_rate"].nunique() == 6
    assert not any("no effect" in warning for warning in prices.warnings)


PRICE = "price fit.nc book.csv --out out.csv"
RENEW = "renew book.csv --rules belgium --class bm --out out.csv"
JUDGE = "judge book.csv --rules belgium --class bm"
SCALE = f"scale {GAMMA} --rules -1/+1:3"


@pytest.mark.parametrize(
    ("command", "options"),
    [
        (
            PRICE,
            "--level=0.9 --unseen=base --severity --categorical=bm --end-is=day-after "
            "--year-starts=07-01 --date-order=dmy --blank-level=x --negatives=claims "
            "--drop-unmatched",
        ),
        (RENEW, "--unseen=base --no-severity --years=3 --amount=paid"),
        (JUDGE, "--unseen=base --amount=paid --factors=fuel --column=clean_years=fuel"),
        (f"{JUDGE} --policy none --exposure none", "--repeats=add --exposure-unit=years"),
        ("fit book.csv --method moments", "--amount-is=average"),
        (f"table {GAMMA}", "--target-cell=2,1 --amounts-per=year"),
        (f"experts {GAMMA} {GAMMA}", "--level=0.9 --amounts=100"),
        (f"sensitivity {GAMMA} --max-years 1", "--level=0.9 --draws=50"),
        (f"{SCALE} --entry 2", "--classes=5 --sheet=x --level=0.9 --reference-class=1"),
        ("scale poisson:mean=0.1 --rules taiwan --method given", "--balance=equal --tolerance=1%"),
        (f"search {GAMMA} --classes 2 --entry 1", "--level=0.9 --reference-class=1"),
        ("calculator fit.nc --out out.xlsx", "--severity"),
    ],
)
def test_an_option_with_nothing_to_act_on_is_named(command, options, folder, cli, monkeypatch):
    monkeypatch.chdir(folder)
    plain, given = cli(*command.split()), cli(*command.split(), *options.split())
    assert plain.code == given.code == 0, given.err
    assert "no effect" not in plain.err
    sentences = " ".join(given.err.split()).split(".")
    named = " ".join(text.split("no effect")[0] for text in sentences if "no effect" in text)
    flags = [option.split("=")[0] for option in options.split()]
    assert [flag for flag in flags if f"{flag} " not in named] == []


@pytest.mark.parametrize(
    ("step", "message"),
    [
        ('[[renew]]\nrules = "france"\nclass = "bm"', "a class that france does not have"),
        ('[[judge]]\nrules = "belgium"\nclass = "grade"', 'Unknown column of book.csv "grade"'),
        ('[[renew]]\nrules = "belgium"\nclass = "bm"\nfile = "other.csv"', 'other.csv "fuel"'),
        ('[[renew]]\nrules = "belgium"\nclass = "bm"\nfile = "new.csv"', '"7" of "fuel"'),
        ('[[judge]]\nrules = "belgium"\nclass = "bm"\nfile = "new.csv"', '"7" of "fuel"'),
        ('[[renew]]\nrules = "belgium"\nclass = "bm"\nmax_increase = 15.0', "as 15% or 0.15"),
        ('[[renew]]\nrules = "belgium"\nclass = "bm"\nlapsed = "omit"', "treatment of lapsed"),
    ],
)
def test_a_step_s_book_is_checked_before_the_fit(step, message, folder, monkeypatch):
    monkeypatch.setattr(steps, "choose_fit", lambda *_, **__: pytest.fail("The fit started."))
    (folder / "new.csv").write_text("policy,claims,bm,fuel\na,0,11,7\n")
    (folder / "other.csv").write_text("policy,claims,bm\na,0,11\n")
    (folder / "study.toml").write_text(f'[data]\nfile = "book.csv"\ncategorical = "fuel"\n{step}')
    with pytest.raises(bm.InputError, match=message):
        bm.run(folder / "study.toml", folder / "report")


def test_an_option_that_is_given_twice_is_not_silently_dropped(cli):
    fit = ["fit", ROOT / "tests" / "fixtures" / "panel.csv", "--method", "ml", "--format", "csv"]
    outcome = cli(*fit, "--factors", "age", "--factors", "use")
    assert '--factors was given more than once, and only its last value, "use"' in outcome.err
    assert outcome.out == cli(*fit, "--factors", "use").out
    assert "--format was given more than once" in cli(*fit, "--format", "json").err
    apart = cli(*fit, "--reported", "2022=50%", "--reported", "2021=90%")
    assert apart.out == cli(*fit, "--reported", "2021=90%,2022=50%").out != cli(*fit).out
