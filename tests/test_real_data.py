"""Portfolios of the R package CASdatasets, by Dutang and Charpentier."""

import pandas as pd
import pytest

import bayesbm as bm

FRENCH = "Usage,VehType,VehPower"


def test_belgium(real_data):
    portfolio = bm.read_portfolio(
        real_data / "belgium-1997.parquet", factors="coverage,fuel,use,sex,age_band"
    )
    fit = bm.fit(portfolio, method="ml", severity=True, size_family="exponential-invgamma")
    found = fit.summary().set_index("parameter")["estimate"]
    assert fit.log_likelihood == pytest.approx(-62892.303, abs=1e-3)
    assert list(found[["shape", "fuel[gasoline]", "severity_shape"]]) == pytest.approx(
        [1.68687, -0.15094, 1.58733], abs=1e-5
    )
    assert found["severity_scale"] == pytest.approx(863.491, abs=1e-2)
    sampled = bm.fit(portfolio)
    assert sampled.converged, sampled.verdict
    gaps = (sampled.summary()["estimate"] - fit.estimates["estimate"]) / fit.estimates["std_error"]
    assert gaps.abs().max() < 0.4


def test_france(real_data):
    data = pd.read_parquet(real_data / "france-1999-2007.parquet")
    portfolio = bm.read_portfolio(data[data["Year"] <= 2006], factors=FRENCH)
    assert len(portfolio.histories) == 30_843
    assert bm.fit(portfolio, method="ml").summary()["estimate"][0] == pytest.approx(
        1.07657, abs=1e-5
    )
    deviance = bm.backtest(data, 2007, factors=FRENCH).to_frame().set_index("model")["deviance"]
    known = {"flat": 0.64322, "a-priori": 0.52789, "poisson-gamma": 0.48620, "poisson-ig": 0.48585}
    assert dict(deviance[list(known)]) == pytest.approx(known, abs=1e-5)
    assert deviance.min() <= 0.4830


def test_wisconsin_s_cost(real_data):
    """537.7 is the target: a LightGBM with other settings than the benchmark's reaches it."""
    path, factors = real_data / "wisconsin-2006-2011.csv", "type,log_cover,log_deductible"
    result = bm.backtest(path, factors=factors, rolling=3, families=["poisson-gamma"])
    years = result.tables["by period"].query("chosen")
    assert list(years["flat_cost_deviance"]) == pytest.approx([333.9, 1021.4, 431.9], abs=0.5)
    assert years["cost_deviance"].mean() < 537.7
    assert (years["cost_deviance"] < 1.01 * years["flat_cost_deviance"]).all()


def test_sweden(real_data):
    path = real_data / "sweden-motorcycles.csv.gz"
    with pytest.raises(
        bm.InputError, match=r'"Exposure": 4 rows have claims but no exposure .*line 3432'
    ):
        bm.read_portfolio(path)
    portfolio = bm.read_portfolio(path, drop_invalid=True)
    assert sorted(portfolio.set_aside["reason"].value_counts()) == [4, 2070]
    assert portfolio.policies == 64_548 - 2074
    assert any("aggregated" in text for text in portfolio.warnings)
