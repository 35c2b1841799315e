"""The PyMC model of a portfolio, with one observation for each policy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.ageing import FORGETTING
from bayesbm.families.history import History
from bayesbm.families.size_law import given_earlier
from bayesbm.model import kernels
from bayesbm.model.ageing_distribution import AgeingDistribution, log_kernels
from bayesbm.model.distributions import ClaimsDistribution
from bayesbm.model.hyperpriors import LAWS
from bayesbm.model.policies import Policies
from bayesbm.model.random_claims import most_risk
from bayesbm.model.size_distribution import SizeDistribution
from bayesbm.model.size_likelihood import SizeLikelihood, earlier_sums
from bayesbm.model.size_structure import PERSISTENCE
from bayesbm.model.structure import COEFFICIENT, DIMENSIONS, SLOPE, LinearTerms, Structure

POLICY, SPELL, SEGMENT = "policy", "spell", "segment"
# PyMC's negative binomial cannot take the 0 years of an empty spell.
_LEAST_EXPOSURE = 1e-12


def policy_model(policies: Policies, explicit: bool) -> pm.Model:
    """Each of these policies is observed. The portfolio's others enter as weighted rows."""
    likelihood = policies.likelihood
    structure, family = likelihood.structure, likelihood.family
    with pm.Model(coords={POLICY: np.arange(len(policies))}) as model:
        for name, labels in structure.blocks.items():
            model.add_coord(DIMENSIONS[name], labels)
        hyper = _hyperpriors(structure)
        terms = policies.by_history.terms if structure.is_timed else structure.linear_terms
        log_rates = _log_rates(model, structure, terms, hyper)
        _add_own_parameters(structure, hyper)
        if isinstance(likelihood, SizeLikelihood):
            _observe_sizes(model, policies, likelihood, hyper, log_rates, explicit)
            return model
        if family.outcome.counts:
            _observe_counts(model, policies, hyper, log_rates, explicit)
        else:
            _observe_amounts(model, policies, hyper, log_rates, explicit)
        if policies.others.any():
            pm.Potential("other_policies", _weighted_total(policies, hyper, log_rates))
    return model


def _hyperpriors(structure: Structure) -> kernels.Hyper:
    found = {}
    for name, prior in structure.hyperpriors.items():
        law, keys = LAWS[prior.law]
        # Not shared: PyMC takes shared values to have changed, and predicts from the prior.
        values = dict(zip(keys, prior.values, strict=True))
        found[name] = getattr(pm, law)(name, **values, dims=DIMENSIONS.get(name))
    return found


def _log_rates(
    model: pm.Model, structure: Structure, terms: LinearTerms, hyper: kernels.Hyper
) -> Tensor:
    matrix, offset = terms
    log_rates = pt.log(hyper[structure.scalars[0]])
    if _has_one_rate(structure):
        return log_rates + offset
    model.add_coord(SEGMENT, np.arange(len(offset)))
    is_counts = structure.family.outcome.counts
    log_rates += pm.Data("log_tariff", offset, dims=SEGMENT) if is_counts else offset
    matrix = matrix.toarray() if isinstance(matrix, sparse.csr_array) else matrix
    blocks = np.split(matrix, np.cumsum([*map(len, structure.blocks.values())]), axis=1)
    for name, columns in zip(structure.blocks, blocks, strict=False):
        label = "rating_terms" if name == COEFFICIENT else f"{name}_terms"
        data = pm.Data(label, np.ascontiguousarray(columns), dims=(SEGMENT, DIMENSIONS[name]))
        log_rates += data @ hyper[name]
    return log_rates


def _has_one_rate(structure: Structure) -> bool:
    return structure.segments.columns.empty and not structure.is_timed


def _add_own_parameters(structure: Structure, hyper: kernels.Hyper) -> None:
    """Such as a gamma's shape and rate, at the base levels, as a fit reports them."""
    family = structure.family
    if structure.ages:
        shape = pm.Deterministic("shape", 1 / hyper["dispersion"])
        pm.Deterministic("rate", shape / hyper["mean"])
        pm.Deterministic("ageing", pt.exp(-hyper[FORGETTING]))
    elif family.has_graph:
        own = _at_level(structure, hyper, hyper[structure.scalars[0]] * structure.unit)
        for name, value in family.from_hyper(**own).parameters().items():
            if name not in hyper:
                pm.Deterministic(name, value)


def _at_level(
    structure: Structure, hyper: kernels.Hyper, level: Tensor, rate: Tensor | None = None
) -> kernels.Hyper:
    """The family's own coordinates. A policy's mean a priori rate sets its heterogeneity."""
    first, *others = structure.family.hyperpriors
    own = {first: pt.as_tensor(level, dtype="float64"), **{name: hyper[name] for name in others}}
    if structure.varying and rate is not None:
        own["dispersion"] *= pt.exp(-hyper[SLOPE] * pt.log(rate / structure.reference))
    return own


def _weighted_total(policies: Policies, hyper: kernels.Hyper, log_rates: Tensor) -> Tensor:
    """The log likelihood of the portfolio's other policies, less what no parameter moves."""
    likelihood, weights = policies.by_history, policies.others
    family, history, shared = likelihood.family, likelihood.history, pytensor.shared
    rows = History(
        *(shared(x.astype(float)) for x in (history.years, history.claims, history.amount))
    )
    structure = likelihood.structure
    own, total = _at_level(structure, hyper, pt.exp(log_rates[0])), 0.0
    if family.takes_factors:
        parts = likelihood.exposures.tocoo()
        by_part = shared(parts.data) * pt.exp(log_rates)[shared(parts.col)]
        expected = pt.zeros_like(rows.years)[shared(parts.row)].inc(by_part)
        own = _at_level(structure, hyper, 1.0, expected / rows.years)
        rows = History(expected, rows.claims, rows.amount)
        total = (shared(likelihood.closed_claims.T @ weights) * log_rates).sum()
    if structure.ages and (yearly := likelihood.yearly):
        shape = len(weights), int(np.ptp(yearly.year)) + 1
        limits.enforce("Histories × years", shape[0] * shape[1], limits.SINGLE_SPELLS)
        position = yearly.year - yearly.year[0]
        by_year = pt.zeros(shape)[shared(parts.row), shared(position[parts.col])].inc(by_part)
        claims = likelihood.closed_claims @ np.eye(shape[1])[position]
        known = by_year, shared(claims), pt.ones(shape[1]), own["dispersion"], own[FORGETTING]
        return total + (shared(weights) * log_kernels(*known)).sum()
    each = kernels.log_kernel(family, own, rows)
    if likelihood.is_open.any():
        each = kernels.with_open_cells(each, family, own, rows, shared(likelihood.is_open))
    return total + (shared(weights) * each).sum()


def _observe_counts(
    model: pm.Model, policies: Policies, hyper: kernels.Hyper, log_rates: Tensor, explicit: bool
) -> None:
    structure, spells = policies.likelihood.structure, policies.spells()
    family, by_spell = structure.family, spells["claims"].shape[1] > 1 or structure.ages
    dims = (POLICY, SPELL) if by_spell else (POLICY,)
    if by_spell:
        model.add_coord(SPELL, np.arange(spells["claims"].shape[1]))
        if "period" in spells:
            pm.Data("period", spells["period"], dims=dims)
    else:
        spells = {name: column[:, 0] for name, column in spells.items()}
    claims = pm.Data("observed_claims", spells["claims"], dims=dims)
    exposure = pm.Data("exposure", spells["exposure"], dims=dims)
    if _has_one_rate(structure):
        own = _at_level(structure, hyper, pt.exp(log_rates[0]))
    else:
        # At mean 1, a spell's exposure is its expected claims, and its risk a relativity.
        segment = pm.Data("segment_number", spells["segment"], dims=dims)
        years, exposure = exposure, exposure * pt.exp(log_rates)[segment]
        rate = exposure.sum(axis=1) / years.sum(axis=1) if by_spell else exposure / years
        own = _at_level(structure, hyper, 1.0, rate)
    is_open = policies.by_history.is_open[policies.history]
    if structure.ages:
        if explicit:
            raise InputError(
                "+ageing has no variable for a policy's risk: it scores each year given the "
                "policy's earlier ones."
            )
        gap = pm.Data("gap", spells["gap"], dims=dims)
        AgeingDistribution()(
            "claims", exposure=exposure, gap=gap, **own, observed=claims, dims=dims
        )
        return
    if not explicit:
        if is_open.any():
            own["is_open"] = pm.Data("is_open", is_open, dims=POLICY)
        distribution = ClaimsDistribution(family, by_spell)
        distribution("claims", exposure=exposure, **own, observed=claims, dims=dims)
        return
    risk = _explicit_risk(structure, own)
    given = family.outcome.given_risk(
        risk[:, None] if by_spell else risk, pt.maximum(exposure, _LEAST_EXPOSURE)
    )
    if not is_open.any():
        model.register_rv(given, "claims", observed=claims, dims=dims)
    else:
        # Only a count table has open cells, and its policies have one spell each.
        counts = spells["claims"]
        upper = np.where(is_open, counts, np.maximum(counts + 1, counts[is_open].max()))
        pm.Censored("claims", given, lower=None, upper=upper, observed=claims, dims=dims)


def _observe_amounts(
    model: pm.Model, policies: Policies, hyper: kernels.Hyper, log_rates: Tensor, explicit: bool
) -> None:
    structure, history = (
        policies.likelihood.structure,
        policies.by_history.history[policies.history],
    )
    claims = pm.Data("claims", history.claims, dims=POLICY)
    amount = pm.Data("observed_amount", history.amount, dims=POLICY)
    own = _at_level(structure, hyper, pt.exp(log_rates[0]))
    if not explicit:
        distribution = ClaimsDistribution(structure.family)
        distribution("amount", claims=claims, **own, observed=amount, dims=POLICY)
        return
    if nil := int(((history.amount == 0) & (history.claims > 1)).sum()):
        raise InputError(
            f"Several claims cost nothing in all for {nil:,} of the policies. That has no density "
            "given the risk: leave them out, or integrate the risk out with explicit=False."
        )
    given = structure.family.outcome.given_risk(_explicit_risk(structure, own), claims)
    model.register_rv(given, "amount", observed=amount, dims=POLICY)


def _observe_sizes(
    model: pm.Model,
    policies: Policies,
    likelihood: SizeLikelihood,
    hyper: kernels.Hyper,
    log_rates: Tensor,
    explicit: bool,
) -> None:
    structure, spells, dims = likelihood.structure, policies.spells(), (POLICY, SPELL)
    if explicit:
        raise InputError(
            f"{structure.name} has no variable for a policy's risk: it scores each amount given "
            "the policy's earlier ones. The Exponential–InverseGamma has one."
        )
    model.add_coord(SPELL, np.arange(spells["claims"].shape[1]))
    shared = {name: hyper[name] for name in structure.scalars[1:]}
    means = pt.exp(log_rates)
    SizeDistribution(structure.family, structure.lasting, by_spell=True)(
        "amount",
        claims=pm.Data("claims", spells["claims"], dims=dims),
        size=means[pm.Data("segment_number", spells["segment"], dims=dims)],
        **shared,
        observed=pm.Data("observed_amount", spells["amount"], dims=dims),
        dims=dims,
    )
    if policies.others.any():
        seen, rows = likelihood.seen, likelihood.rows
        own, variation = means[seen.segment], hyper["variation"]
        claims, amount = (pytensor.shared(1.0 * column) for column in (rows.claims, rows.amount))
        if structure.lasting:
            earlier = earlier_sums(amount / own, rows.first), rows.earlier_claims
            shift, widening = given_earlier(hyper[PERSISTENCE], *earlier, claims)
            own, variation = own * shift, variation * widening
        each = structure.family.of(own, variation).kernel_graph(History(claims, claims, amount))
        pm.Potential("other_policies", (policies.others[seen.owner] * each).sum())


def _explicit_risk(structure: Structure, own: kernels.Hyper) -> Tensor:
    family, model = structure.family, pm.modelcontext(None)
    if not family.has_graph:
        raise InputError(f"{family.title} has no PyMC distribution for the risk itself.")
    risk = pt.minimum(family.from_hyper(**own).risk_variable(POLICY), most_risk(family))
    return pm.Deterministic("risk", pt.full((model.dim_lengths[POLICY],), risk), dims=POLICY)
