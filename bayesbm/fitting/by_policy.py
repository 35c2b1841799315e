"""A fit's log likelihood and its replicates for single policies, as ArviZ's tools need them."""

import numpy as np
import xarray as xr

from bayesbm.model.likelihood import Likelihood
from bayesbm.model.policies import Policies
from bayesbm.model.random_claims import draw_claims
from bayesbm.numerics import CACHED_ELEMENTS, Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.progress import working

_BY_DRAW, _BY_POLICY = ("chain", "draw"), ("chain", "draw", "policy")


def policy_groups(policies: Policies, vectors: Array, seed: int) -> dict[str, xr.Dataset]:
    """`vectors` is shaped (chain, draw, coordinate)."""
    likelihood, batch = policies.likelihood, vectors.shape[:2]
    history, flat = likelihood.history[policies.history], vectors.reshape(-1, vectors.shape[-1])
    if likelihood.family.outcome.counts:
        name, observed = "claims", history.claims
        # Not "exposure", which PyMC would take for the model's, and that is by spell.
        known = {"years": history.years, "is_open": likelihood.is_open[policies.history]}
    else:
        name, observed, known = "amount", history.amount, {"claims": history.claims}
    rows, position = np.unique(policies.history, return_inverse=True)
    own = np.empty((len(flat), len(policies)))
    replicates = np.empty(own.shape, observed.dtype)
    constants, seeds = policies.constants(), np.random.SeedSequence(seed).spawn(len(flat))

    def fill(part: slice) -> int:
        own[part] = likelihood.pointwise(flat[part], rows)[:, position] + constants
        for draw in range(part.start, part.stop):
            rng = np.random.default_rng(seeds[draw])
            replicates[draw] = _replicate(likelihood, flat[draw], policies.history, rng)
        return part.stop

    with working("Scoring and simulating each policy", len(flat)) as report:
        for done in in_parallel(fill, blocks(len(flat), len(policies), CACHED_ELEMENTS)):
            report(done)
    scores: dict[str, tuple[tuple[str, ...], Array]] = {name: (_BY_POLICY, own.reshape(*batch, -1))}
    if policies.others.any():
        # Power-scaling needs the whole likelihood, and adds up all that is in this group.
        others = likelihood.totals(flat) - own.sum(axis=1)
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


def _replicate(
    likelihood: Likelihood, vector: Array, rows: Array, rng: np.random.Generator
) -> Array:
    """The totals of new policyholders with the exposures, or the claim counts, of these rows."""
    hyper, history = likelihood.hyper_and_history(vector[None], rows)
    sizes = history.years if likelihood.family.outcome.counts else history.claims
    return draw_claims(likelihood.family, hyper, sizes.reshape(-1, 1), rng)[:, 0]


def prior_group(likelihood: Likelihood, vectors: Array) -> xr.Dataset:
    """Each hyperprior's log density in the fitted coordinate, as `hyperprior_check` scales it."""
    structure = likelihood.structure
    values = structure.log_prior(vectors)[0]
    found = {name: values[..., structure.place(name)] for name in structure.hyperpriors}
    coords = {dim: np.arange(size) for dim, size in zip(_BY_DRAW, vectors.shape, strict=False)}
    if names := structure.rating.names:
        coords["term"] = np.array(names, object)
    return xr.Dataset({k: ((*_BY_DRAW, "term")[: v.ndim], v) for k, v in found.items()}, coords)
