"""A fit's log likelihood and its replicates for single policies, as ArviZ's tools need them."""

import numpy as np
import xarray as xr

from bayesbm.model.policies import Policies
from bayesbm.model.response import Response
from bayesbm.numerics import CACHED_ELEMENTS, Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.progress import working

_BY_DRAW, _BY_POLICY = ("chain", "draw"), ("chain", "draw", "policy")


def policy_groups(policies: Policies, vectors: Array, seed: int) -> dict[str, xr.Dataset]:
    """Return ArviZ's groups of log likelihoods, replicates and data for single policies.

    `vectors` are shaped (chain, draw, coordinate).
    """
    likelihood, batch = policies.likelihood, vectors.shape[:2]
    flat = vectors.reshape(-1, vectors.shape[-1])
    name = likelihood.variable
    observed, known = likelihood.policy_totals(policies.history)
    replicate = likelihood.response.risk.simulator(policies)
    rows, position = np.unique(policies.history, return_inverse=True)
    log_likelihood = np.empty((len(flat), len(policies)))
    replicates = np.empty(log_likelihood.shape, observed.dtype)
    constants, seeds = (
        likelihood.policy_constants(policies),
        np.random.SeedSequence(seed).spawn(len(flat)),
    )

    def fill(draws: slice) -> int:
        log_likelihood[draws] = likelihood.pointwise(flat[draws], rows)[:, position] + constants
        for draw in range(draws.start, draws.stop):
            rng = np.random.default_rng(seeds[draw])
            replicates[draw] = replicate(flat[draw], rng)
        return draws.stop

    with working("Scoring and simulating each policy", len(flat)) as report:
        for done in in_parallel(fill, blocks(len(flat), len(policies), CACHED_ELEMENTS)):
            report(done)
    scores: dict[str, tuple[tuple[str, ...], Array]] = {
        name: (_BY_POLICY, log_likelihood.reshape(*batch, -1))
    }
    if policies.others.any():
        # Power-scaling needs the whole likelihood, and adds up all that is in this group.
        others = likelihood.totals(flat) - log_likelihood.sum(axis=1)
        scores["other_policies"] = (_BY_DRAW, others.reshape(batch))
    by_policy = {"policy": np.arange(len(policies))}
    coords = {"chain": np.arange(batch[0]), "draw": np.arange(batch[1]), **by_policy}
    simulated = {name: (_BY_POLICY, replicates.reshape(*batch, -1))}
    attrs = {"policies": policies.describe()}
    known["history"] = policies.history
    return {
        "log_likelihood": xr.Dataset(scores, coords, attrs),
        "posterior_predictive": xr.Dataset(simulated, coords, attrs),
        "observed_data": xr.Dataset({name: ("policy", observed)}, by_policy, attrs),
        "constant_data": xr.Dataset({k: ("policy", v) for k, v in known.items()}, by_policy, attrs),
    }


def prior_group(response: Response, vectors: Array) -> xr.Dataset:
    """Return ArviZ's `log_prior` group: each parameter's log prior density at each draw.

    A positive parameter's density is that of its logarithm, as in `hyperprior_check`.
    """
    values = response.log_prior(vectors)[0]
    return by_parameter(response, {name: values[..., at] for name, at in response.places.items()})


def by_parameter(response: Response, values: dict[str, Array]) -> xr.Dataset:
    """Label arrays shaped (chain, draw), or for a block (chain, draw, coefficient)."""
    dims = {block.name: (*_BY_DRAW, block.dimension) for block in response.blocks}
    dataset = xr.Dataset({name: (dims.get(name, _BY_DRAW), v) for name, v in values.items()})
    coords = {dim: np.arange(dataset.sizes[dim]) for dim in _BY_DRAW}
    labels = {block.dimension: np.array(names, object) for block, names in response.blocks.items()}
    return dataset.assign_coords(coords | labels)
