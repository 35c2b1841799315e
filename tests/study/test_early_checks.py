"""A study's inputs are checked before its first fit, and none of its options is ignored."""

import faulty
import pytest
import tomli_w

import bayesbm as bm
from bayesbm.study import schema, settings, steps

pytestmark = pytest.mark.quick

STEPS = {
    "table": {},
    "tariff": {},
    "experts": {"models": ["fit", "poisson-gamma:shape=1,rate=3"]},
    "sensitivity": {},
    "scale": {"rules": "-1/+2"} | {"classes": 5},
    "search": {"classes": 4},
    "credibility": {"file": "book.csv", "group": "zone", "ratio": "amount"},
    "judge": {"class": "bm", "rules": "belgium"},
    "renew": {"class": "bm", "rules": "belgium"},
    "calculator": {},
    "backtest": {},
}


class FitBeganError(Exception):
    pass


@pytest.fixture
def study(tmp_path):
    rows = faulty.panel(policies=300, years=3)
    rows.assign(bm=11, zone=rows["policy"].mod(2).map("z{}".format)).to_csv(
        tmp_path / "book.csv", index=False
    )

    def write(**sections):
        data = {"data": {"file": "book.csv", "factors": "zone"}}
        (tmp_path / "study.toml").write_text(tomli_w.dumps(data | sections))
        return tmp_path / "study.toml"

    return write


@pytest.mark.parametrize("kind", STEPS)
def test_a_wrong_value_of_any_option_is_refused_before_the_fit(kind, study, tmp_path, monkeypatch):
    def choose_fit(*_, **__):
        raise FitBeganError

    def reaches_the_fit(step):
        with pytest.raises((bm.InputError, FitBeganError)) as stop:
            bm.run(study(**{kind: step}), tmp_path / "out")
        return stop.type is FitBeganError

    monkeypatch.setattr(steps, "choose_fit", choose_fit)
    options = schema.STEPS.get(kind, settings.BACKTEST)
    wrong = {
        key: {int: -7, float: -7.0}.get(setting.kind, "wrong")
        for key, setting in options.items()
        if setting.kind is not bool and key not in settings.DATA
    }
    # Experts on claim counts have no use for amounts, and warn of that.
    wrong.pop("amounts" if kind == "experts" else "", None)
    assert reaches_the_fit(STEPS[kind])
    assert [key for key in wrong if reaches_the_fit(STEPS[kind] | {key: wrong[key]})] == []


def test_options_beside_a_study_replace_its_keys(study, tmp_path):
    path = study(table={"max_years": 4}, fit={"method": "ml", "draws": 50, "parts": "none"})
    result = bm.run(path, tmp_path / "out", reported="2022=50%", max_years=2, holdout=2021)
    assert result.fit.portfolio.exposure == 750 and result.steps["Backtest"].label == "2021"
    assert result.steps["Bonus-malus table"].frame["years"].max() == 2
    with pytest.raises(bm.InputError, match=r"has no \[\[renew\]\] step to set rebase in"):
        bm.run(path, tmp_path / "out", rebase="balanced")


def test_options_that_do_not_reach_the_fit_are_named(tmp_path):
    rows, prior = faulty.panel(policies=500, years=2), {"dispersion": "gamma:2,2"}
    assert "under maximum likelihood" in bm.fit(rows, method="ml", priors=prior).warnings[-1]
    assert not any(
        "--prior" in text for text in bm.fit(rows, priors=prior, method="laplace").warnings
    )
    options = {"families": "poisson-gamma", "method": "laplace", "draws": 50, "max_years": 1}
    options |= {"parts": "pairs", "priors": {"interaction": "normal:0,0.1"}}
    result = bm.run(rows, tmp_path, paid="2021=50%", severity=False, end_is="last-day", **options)
    assert "reading" not in result.verdict.failed
    said = " ".join(result.warnings)
    assert "--prior has no effect for interaction" in said and "--paid has no effect" in said
    assert "--end-is has no effect" in said
    (tmp_path / "prior.toml").write_text('[[table]]\nmodel = "poisson-gamma:shape=2,rate=8"')
    assert "--seed has no" in bm.run(tmp_path / "prior.toml", tmp_path / "out", seed=2).warnings[0]


def test_families_may_be_one_text():
    rows = faulty.counts(policies=500, years=2)
    assert list(bm.backtest(rows, families="poisson-gamma").fits) == ["poisson", "poisson-gamma"]
    assert len(bm.compare(rows, "poisson,poisson-gamma", method="ml").fits) == 2
