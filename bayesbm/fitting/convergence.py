"""R-hat and the effective sample sizes, from ArviZ."""

import numpy as np

from bayesbm.generations import arviz_defaults, as_dataset
from bayesbm.numerics import Array


def convergence(values: Array) -> dict[str, Array]:
    """Return each quantity's diagnostics, from draws shaped (chain, draw, quantity)."""
    chains, length = values, values.shape[1] // 2
    if len(values) == 1:
        # ArviZ has no R-hat for one chain, so its halves stand for two.
        chains = np.concatenate([values[:, :length], values[:, -length:]])
    with arviz_defaults() as arviz:
        diagnostics = {
            "r_hat": arviz.rhat(as_dataset(chains), method="rank"),
            "ess_bulk": arviz.ess(as_dataset(values), method="bulk"),
            "ess_tail": arviz.ess(as_dataset(values), method="tail", prob=(0.05, 0.95)),
        }
    return {name: dataset["x"].to_numpy() for name, dataset in diagnostics.items()}
