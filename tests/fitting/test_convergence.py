"""R-hat and the effective sample sizes, against ArviZ and against theory."""

import arviz
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from bayesbm.fitting.convergence import convergence

pytestmark = pytest.mark.generation


def autoregression(seed, chains, draws, correlation, quantities=3):
    noise = np.random.default_rng(seed).standard_normal((chains, draws, quantities))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


def assert_as_arviz(values):
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), values)})
    with np.errstate(all="ignore"):
        expected = {
            "r_hat": arviz.rhat(data, method="rank"),
            "ess_bulk": arviz.ess(data, method="bulk"),
            "ess_tail": arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        }
    for name, found in convergence(values).items():
        np.testing.assert_allclose(found, expected[name]["x"], rtol=1e-9, err_msg=name)


CHANGES = {
    "none": lambda x: x,
    "heavy tails": lambda x: np.exp(x / x.std() * 5),
    "ties": np.round,
    "one chain apart": lambda x: x + 3.0 * (np.arange(len(x)) == 0)[:, None, None],
    "one chain wider": lambda x: x * np.where(np.arange(len(x)) == 0, 5, 1)[:, None, None],
    "drift": lambda x: x + np.linspace(0, 4, x.shape[1])[:, None],
}


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.integers(2, 6),
    st.integers(4, 30) | st.integers(50, 1200),
    st.floats(-0.95, 0.999),
    st.sampled_from(sorted(CHANGES)),
)
def test_the_figures_are_those_of_arviz(seed, chains, draws, correlation, change):
    assert_as_arviz(CHANGES[change](autoregression(seed, chains, draws, correlation)))


def test_odd_quantities_are_judged_as_arviz_judges_them():
    values = autoregression(1, 4, 200, 0.3, quantities=4)
    values[..., 0] = 2.0
    values[1, 7, 1] = np.nan
    values[2, 9, 2] = np.inf
    values[0, :, 3] = 0.5
    assert_as_arviz(values)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_an_autoregression_has_its_known_effective_size(correlation):
    found = convergence(autoregression(2, 4, 20_000, correlation, quantities=10))
    expected = 80_000 * (1 - correlation) / (1 + correlation)
    assert found["ess_bulk"].mean() == pytest.approx(expected, rel=0.03)
    assert found["r_hat"].max() < 1.002
