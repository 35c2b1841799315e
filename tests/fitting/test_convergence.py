"""R-hat and the effective sample sizes, against theory."""

import numpy as np
import pytest
from scipy import signal

from bayesbm.fitting.convergence import convergence

pytestmark = pytest.mark.generation


def autoregression(seed, chains, draws, correlation, quantities=3):
    noise = np.random.default_rng(seed).standard_normal((chains, draws, quantities))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_an_autoregression_has_its_known_effective_size(correlation):
    found = convergence(autoregression(2, 4, 20_000, correlation, quantities=10))
    expected = 80_000 * (1 - correlation) / (1 + correlation)
    assert found["ess_bulk"].mean() == pytest.approx(expected, rel=0.03)
    assert found["r_hat"].max() < 1.002


@pytest.mark.parametrize("chains", [1, 4])
def test_a_drift_is_seen_even_in_a_single_chain(chains):
    steady = autoregression(3, chains, 1000, 0.3)
    assert convergence(steady)["r_hat"].max() < 1.01
    assert convergence(steady + np.linspace(0, 4, 1000)[:, None])["r_hat"].min() > 1.2
