"""A fit's log likelihood and its replicates for single policies, as ArviZ's tools need them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

from bayesbm.families.ageing import AgeingGamma
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.policies import Policies
from bayesbm.model.random_claims import draw_amounts, draw_claims
from bayesbm.model.size_likelihood import AnyLikelihood, SizeLikelihood
from bayesbm.model.structure import DIMENSIONS
from bayesbm.numerics import CACHED_ELEMENTS, Array, blocks
from bayesbm.parallel import in_parallel
from bayesbm.progress import working

_BY_DRAW, _BY_POLICY = ("chain", "draw"), ("chain", "draw", "policy")


def policy_groups(policies: Policies, vectors: Array, seed: int) -> dict[str, xr.Dataset]:
    """`vectors` is shaped (chain, draw, coordinate)."""
    likelihood, batch = policies.likelihood, vectors.shape[:2]
    flat = vectors.reshape(-1, vectors.shape[-1])
    name = "claims" if likelihood.family.outcome.counts else "amount"
    observed, known = _observed_and_known(policies)
    replicate = _replicator(policies)
    rows, position = np.unique(policies.history, return_inverse=True)
    own = np.empty((len(flat), len(policies)))
    replicates = np.empty(own.shape, observed.dtype)
    constants, seeds = policies.constants(), np.random.SeedSequence(seed).spawn(len(flat))

    def fill(part: slice) -> int:
        own[part] = likelihood.pointwise(flat[part], rows)[:, position] + constants
        for draw in range(part.start, part.stop):
            rng = np.random.default_rng(seeds[draw])
            replicates[draw] = replicate(flat[draw], rng)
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


def _observed_and_known(policies: Policies) -> tuple[Array, dict[str, Array]]:
    """A total by policy must not have the name of a model's data by spell, or PyMC mixes them."""
    likelihood, rows = policies.likelihood, policies.history
    if isinstance(likelihood, SizeLikelihood):
        amount, claims = map(
            likelihood.seen.by_owner, (likelihood.rows.amount, likelihood.rows.claims)
        )
        return amount[rows], {"paid_claims": claims[rows]}
    history = likelihood.history[rows]
    if likelihood.family.outcome.counts:
        return history.claims, {"years": history.years, "is_open": likelihood.is_open[rows]}
    return history.amount, {"claims": history.claims}


def _replicator(policies: Policies) -> Callable[[Array, np.random.Generator], Array]:
    """It draws the totals of new policyholders with these exposures, or these claim counts."""
    likelihood = policies.likelihood
    if isinstance(likelihood, SizeLikelihood):
        structure, spells = likelihood.structure, policies.spells()

        def amounts(vector: Array, rng: np.random.Generator) -> Array:
            means = np.exp(structure.log_levels(vector))[spells["segment"]]
            shared = np.exp(vector[1]), structure.persistence(vector)
            return draw_amounts(structure.family, spells["claims"], means, *shared, rng).sum(axis=1)

        return amounts

    if likelihood.structure.ages:
        return partial(_aged_totals, likelihood, policies.spells())

    def totals(vector: Array, rng: np.random.Generator) -> Array:
        hyper, history = policies.by_history.hyper_and_history(vector[None], policies.history)
        sizes = history.years if likelihood.family.outcome.counts else history.claims
        return draw_claims(likelihood.family, hyper, sizes.reshape(-1, 1), rng)[:, 0]

    return totals


def _aged_totals(
    likelihood: Likelihood, spells: dict[str, Array], vector: Array, rng: np.random.Generator
) -> Array:
    expected = spells["exposure"] * np.exp(likelihood.log_levels(vector))[spells["segment"]]
    level = expected.sum(axis=1) / spells["exposure"].sum(axis=1)
    model = likelihood.structure.model(vector, 1.0, level)
    assert isinstance(model, AgeingGamma)
    return model.simulate(rng, expected, spells["gap"])[1].sum(axis=1)


def prior_group(likelihood: AnyLikelihood, vectors: Array) -> xr.Dataset:
    """Each hyperprior's log density in the fitted coordinate, as `hyperprior_check` scales it."""
    structure = likelihood.structure
    values = structure.log_prior(vectors)[0]
    found = {name: values[..., structure.place(name)] for name in structure.hyperpriors}
    coords = {dim: np.arange(size) for dim, size in zip(_BY_DRAW, vectors.shape, strict=False)}
    coords |= {DIMENSIONS[name]: np.array(own, object) for name, own in structure.blocks.items()}
    dims = {k: (*_BY_DRAW, DIMENSIONS[k]) if k in DIMENSIONS else _BY_DRAW for k in found}
    return xr.Dataset({name: (dims[name], own) for name, own in found.items()}, coords)
