"""The two samplers: the native one with its cache and its slower route, and PyMC's."""

import logging
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import PORTFOLIO_1, ROOT, unfitted, write

import bayesbm as bm
from bayesbm import parallel, progress
from bayesbm.checks.leave_one_out import pointwise_elpd
from bayesbm.fitting import sampling
from bayesbm.fitting.condensing import Condensed
from bayesbm.fitting.methods import nuts
from bayesbm.fitting.native import targets
from bayesbm.fitting.native.compiled import CompiledDensity
from bayesbm.fitting.native.subsampling import Subsample
from bayesbm.model.optimise import Objective

TABLE = pd.DataFrame({"claims": ["0", "1", "2", "3+"], "policies": [300, 70, 22, 9]})


@pytest.fixture(scope="module")
def portfolios(book):
    fleets = book.assign(claims=book["claims"] * np.where(book.index % 50, 1, 9))
    thin = pd.DataFrame({"claims": ["0", "1", "2", "40+"], "policies": [90_000, 7000, 400, 1]})
    opened = book.query("year == 2020")
    opened = opened.assign(claims=opened["claims"].astype(str).mask(opened["claims"] > 1, "2+"))
    opened = opened.groupby(["rate", "exposure", "claims"]).size().reset_index(name="policies")
    return {
        "table": bm.read_portfolio(TABLE),
        "thin tail": bm.read_portfolio(thin),
        "rated": bm.read_portfolio(fleets, factors="region,car"),
        "tariff, open": bm.read_portfolio(opened, tariff="rate"),
    }


@pytest.mark.parametrize(
    ("data", "family"),
    [
        pytest.param("table", "poisson-gamma", marks=pytest.mark.generation),
        pytest.param("rated", "poisson-ig+varying", marks=pytest.mark.generation),
        pytest.param("rated", "poisson-lognormal", marks=pytest.mark.generation),
        ("table", "poisson-sichel"),
        ("table", "poisson-exponential"),
        ("table", "geometric-beta"),
        ("thin tail", "poisson-gamma"),
        ("rated", "poisson"),
        ("rated", "poisson-gamma+varying"),
        ("rated", "exponential-invgamma"),
        ("tariff, open", "poisson-gamma+varying"),
    ],
)
def test_the_compiled_density_is_the_posterior(portfolios, data, family):
    response = unfitted(portfolios[data], family).response
    laws = zip(response.family.hyperpriors, ["gamma:2,3", "halfnormal:4"], strict=False)
    posterior = unfitted(portfolios[data], family, dict(laws))
    objective, mode = Objective(posterior.likelihood, np.ones(response.size)), posterior.mode
    compiled, gaps = CompiledDensity(Subsample.whole(posterior.likelihood), mode), []
    for point in np.random.default_rng(1).normal(0, 2, (5, response.size)):
        expected, slopes = objective(mode.vector + mode.whitening @ point)
        value, gradient = compiled(point)
        gaps.append(value - expected)
        assert gradient == pytest.approx(slopes @ mode.whitening, abs=1e-4)
    assert np.ptp(gaps) < 1e-5
    assert np.isnan(compiled(np.full(response.size, 1e9))[0])


@pytest.mark.generation
def test_the_draws_do_not_depend_on_the_cores(monkeypatch, caplog):
    with caplog.at_level(logging.INFO, "bayesbm"):
        both = bm.fit(TABLE)
    assert "slower route" not in caplog.text
    monkeypatch.setattr(targets, "cores", lambda: 1)
    monkeypatch.setattr(parallel, "cores", lambda: 1)
    np.testing.assert_array_equal(bm.fit(TABLE).vectors, both.vectors)


@pytest.mark.generation
def test_a_later_run_samples_without_pymc_or_pytensor():
    bm.fit(TABLE, draws=50)
    script = (
        "import sys, bayesbm as bm; fit = bm.fit(sys.argv[1]); assert fit.converged\n"
        "print(sorted({'pymc', 'pytensor'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, PORTFOLIO_1], capture_output=True, text=True, cwd=ROOT
    )
    assert (done.stdout, done.stderr) == ("[]\n", "")


def assert_same_posterior(first, second):
    """Within four Monte Carlo errors, at the effective sample sizes that were reached."""
    ours, theirs = first.summary(), second.summary()
    assert first.converged and second.converged
    error = np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert (abs(ours["estimate"] - theirs["estimate"]) < 4 * error * ours["std_error"]).all()
    np.testing.assert_allclose(ours["std_error"], theirs["std_error"], rtol=0.12)


@pytest.mark.generation
def test_pymc_takes_over_where_the_native_sampler_cannot_run(portfolios, monkeypatch):
    native = bm.fit(portfolios["rated"], "poisson-gamma+varying")

    def fail(*_):
        raise RuntimeError("no room for machine code")

    monkeypatch.setattr(targets, "CompiledDensity", fail)
    fallen = bm.fit(portfolios["rated"], "poisson-gamma+varying")
    assert "PyMC" in fallen.verdict and "no room for machine code" in fallen.verdict
    assert "PyMC" not in native.verdict
    assert_same_posterior(native, fallen)


@pytest.mark.parametrize("command", ["fit", "compare", "backtest", "run"])
def test_every_command_that_fits_takes_the_sampler(command, cli, book, tmp_path, monkeypatch):
    from bayesbm.fitting.methods import pymc_sampler

    asked = []

    def sample(density, settings):
        asked.append(density.response.name)
        return nuts.sample_natively(density, settings)

    monkeypatch.setattr(pymc_sampler, "sample_pymc_model", sample)
    book[:3000][["policy", "year", "exposure", "claims"]].to_csv(tmp_path / "a.csv", index=False)
    further = [] if command == "fit" else ["--families", "poisson-gamma"]
    further += ["--out", tmp_path / "out"] if command == "run" else []
    line = [command, tmp_path / "a.csv", "--sampler", "pymc", *further]
    assert cli(*line, "--method", "nuts").code == 0 and "poisson-gamma" in asked
    if command != "run":
        assert "--sampler has no effect" in cli(*line, "--method", "ml").err
    assert "pymc" in cli(*line[:3], "stan", *further).err


def test_pymc_does_not_sample_a_graph_that_is_not_the_kernel(monkeypatch):
    graph = bm.PoissonExponential.kernel_graph
    monkeypatch.setattr(bm.PoissonExponential, "kernel_graph", lambda *both: 2 * graph(*both))
    with pytest.raises(bm.InputError, match="does not agree with its log_kernel"):
        bm.fit(TABLE, "poisson-exponential", sampler="pymc")


@pytest.mark.generation
def test_a_family_without_a_graph_takes_the_slower_route(own_gamma):
    theirs, ours = (
        bm.fit(TABLE, name).idata["posterior"] for name in ("own-gamma", "poisson-gamma")
    )
    for name in ("mean", "dispersion"):
        assert float(theirs[name].mean()) == pytest.approx(
            float(ours[name].mean()), abs=0.1 * float(ours[name].std())
        )


def test_a_graph_is_not_inherited_by_another_law():
    class Heavier(bm.PoissonGamma):
        def log_kernel(self, history):
            return 2 * super().log_kernel(history)

    assert bm.PoissonGamma.has_graph and not Heavier.has_graph


def test_a_graph_that_is_not_the_kernel_is_not_used(monkeypatch, caplog):
    expected = bm.fit(TABLE, "poisson-exponential", method="laplace").summary()
    # The compiled code is now another family's.
    other = Subsample.whole(unfitted(bm.read_portfolio(TABLE), "poisson").likelihood)
    monkeypatch.setattr(targets, "CompiledDensity", lambda _, mode: CompiledDensity(other, mode))
    with caplog.at_level(logging.INFO, "bayesbm"):
        found = bm.fit(TABLE, "poisson-exponential", draws=500, chains=2).summary()
    assert "does not agree" in caplog.text
    assert found["std_error"][0] == pytest.approx(expected["std_error"][0], rel=0.1)


@pytest.mark.parametrize("family", ["poisson-ig+varying", "exponential-invgamma"])
def test_leave_one_out_is_the_same_from_condensed_rows(family):
    rng, policies = np.random.default_rng(4), 20_000
    book = pd.DataFrame({"zone": rng.choice(list("abc"), policies, p=[0.5, 0.4, 0.1])})
    book["exposure"] = rng.uniform(0.05, 1, policies).round(4)
    rate = book["exposure"] * book["zone"].map({"a": 0.1, "b": 0.25, "c": 0.6})
    book["claims"] = rng.poisson(rate * rng.gamma(1, 1, policies))
    book["amount"] = rng.gamma(book["claims"], 900 / rng.gamma(4, 0.25, policies)).round(2)
    fit = bm.fit(bm.read_portfolio(book, factors="zone"), family, method="laplace", draws=250)
    assert len(fit.density.cheap_likelihood.weights) < len(fit.likelihood.weights) / 4
    quick = pointwise_elpd(fit)
    fit.density.condensed = Condensed.unchanged(fit.likelihood)
    elpd, parameters, k_hat = pointwise_elpd(fit)
    assert quick[0] == pytest.approx(elpd, abs=1e-5)
    assert quick[1] == pytest.approx(parameters, abs=1e-3)
    assert (quick[2] > 0.7).sum() == (k_hat > 0.7).sum()


def test_a_default_run_samples_only_the_family_that_it_reports(cli, tmp_path):
    outcome = cli("run", ROOT / "data" / "germany.csv", "--out", tmp_path, "--draws", 300)
    assert outcome.err.count(" by nuts\n") == 1
    assert bm.load_fit(tmp_path / "fit.nc").method == "nuts"


@pytest.mark.parametrize(
    ("failing", "used"),
    [(["poisson-ig"], "poisson-gamma"), (["poisson-ig", "poisson-gamma"], "poisson-ig")],
)
def test_a_run_passes_over_a_family_whose_sampling_fails(failing, used, tmp_path, monkeypatch):
    def sample(density, settings):
        estimate = nuts.nuts(density, settings)
        estimate.statistics["diverging"][0, 0] = density.response.name in failing
        return estimate

    monkeypatch.setitem(sampling.METHODS, "nuts", sample)
    study = write(tmp_path, f"[data]\nfile = '{PORTFOLIO_1}'\n[[table]]\n", "study.toml")
    result = bm.run(study, tmp_path / "out", families="poisson,poisson-gamma,poisson-ig")
    assert (result.fit.family, result.fit.converged) == (used, len(failing) == 1)
    assert any("1 transitions diverged" in text for text in result.warnings)


def test_long_work_has_plain_lines_off_a_terminal(cli, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    outcome = cli("compare", PORTFOLIO_1, "--method", "ml", "--families", "poisson,poisson-ig")
    assert "Leaving out each policy: 50%\n" in outcome.err and "\x1b" not in outcome.err


def test_long_work_has_a_bar_on_a_terminal(tmp_path):
    data = tmp_path / "[bold]:smile:.csv"
    data.write_bytes(PORTFOLIO_1.read_bytes())
    ours, theirs = pytest.importorskip("pty").openpty()
    command = [
        sys.executable,
        "-m",
        "bayesbm",
        "compare",
        data,
        "--method",
        "ml",
        "--format",
        "csv",
    ]
    settings = {"stdout": subprocess.PIPE, "stderr": theirs, "cwd": ROOT}
    done = subprocess.run(command, env={**os.environ, "TERM": "xterm"}, **settings)
    shown = os.read(ours, 100_000).decode()
    assert "Leaving out each policy" in shown and "━" in shown and data.name in shown
    assert done.stdout.startswith(b"family,elpd") and b"\x1b" not in done.stdout
