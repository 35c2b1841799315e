"""Whether a fit can be trusted, in numbers and in words."""

import numpy as np
import pandas as pd

from bayesbm.families.ageing import FORGETTING
from bayesbm.families.history import NEWCOMER
from bayesbm.fitting.convergence import convergence
from bayesbm.fitting.estimate import Estimate
from bayesbm.fitting.methods import GIVEN, POINT_METHODS, WORST_K_HAT
from bayesbm.fitting.part_notes import trend_warnings
from bayesbm.fitting.profile import NORMAL_975
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import LEAST_DISPERSION
from bayesbm.model.size_likelihood import AnyLikelihood
from bayesbm.model.structure import SLOPE, Structure
from bayesbm.numerics import Array, around, delta_method

_WORST_R_HAT = 1.01
_LEAST_ESS = 400
_STEEP_SLOPE = 2.5
# Half of the 90% point of chi-squared(1): a 5% test, as the Poisson lies on the boundary.
_SIGNIFICANT_GAIN = 1.353
FAILED = "The fit failed its diagnostics"
NO_SPREAD = "The data show no over-dispersion"
NO_OVERDISPERSION = (
    f"{NO_SPREAD} beyond chance: policyholders cannot be told apart, so the data do not support a "
    "bonus-malus system, whatever the table shows."
)


def parameter_table(structure: Structure, estimate: Estimate, method: str) -> pd.DataFrame:
    reported = structure.reported(estimate.vectors)
    values = np.stack(list(reported.values()), axis=-1)
    flat = values.reshape(-1, len(reported))
    table = pd.DataFrame({"parameter": list(reported)})
    table["estimate"] = flat[0] if method in POINT_METHODS else flat.mean(axis=0)
    table["lower"], table["upper"] = np.quantile(flat, [0.025, 0.975], axis=0)
    table["std_error"] = flat.std(axis=0, ddof=1)
    if method == "moments":
        # The draws lie around the likelihood's maximum, so the distance from there counts too.
        table["std_error"] = np.sqrt(((flat[1:] - flat[0]) ** 2).mean(axis=0))
    if estimate.root_covariance is not None:
        _use_delta_method(table, structure, estimate.vectors[0, 0], estimate.root_covariance)
    if estimate.bounds is not None:
        table["lower"], table["upper"] = estimate.bounds
        is_open = np.isinf(table["upper"]) | (structure.is_positive() & (table["lower"] == 0))
        table["std_error"] = table["std_error"].mask(is_open)
    if structure.ages and method in POINT_METHODS:
        # A share cannot pass 1, as an interval on its own log scale could.
        rows, ends = list(reported), ["lower", "upper"]
        forgetting = table.loc[rows.index(FORGETTING), ends].to_numpy(float)
        table.loc[rows.index("ageing"), ends] = np.exp(-forgetting[::-1])
    if method in POINT_METHODS:
        table["lower"], table["upper"] = around(table[["lower", "upper"]].to_numpy().T, flat[0])
    if method not in ("nuts", GIVEN):
        return table
    return table.assign(**convergence(values))


def _use_delta_method(table: pd.DataFrame, structure: Structure, point: Array, root: Array) -> None:
    """Standard errors and Wald intervals, on the log scale for what is positive."""
    table["std_error"] = error = delta_method(structure.reported_array, point, root)
    positive = structure.is_positive()
    value = table["estimate"].to_numpy()
    for name, reach in (("lower", -NORMAL_975 * error), ("upper", NORMAL_975 * error)):
        ratio = np.exp(np.minimum(reach / np.where(positive, value, np.inf), 600))
        table[name] = np.where(positive, value * ratio, value + reach)


def verdict(table: pd.DataFrame, estimate: Estimate, method: str) -> tuple[bool, str]:
    failures = list(estimate.failures)
    if method in ("nuts", GIVEN):
        failures, clean = _judge_chains(table, estimate.statistics.get("diverging"))
    elif method == "laplace":
        clean = (
            f"The Laplace approximation holds: Pareto k-hat {estimate.facts['k_hat']:.2f} (limit "
            f"{WORST_K_HAT}), {estimate.facts['importance_ess']:,.0f} effective draws."
        )
    elif method == "ml":
        clean = "Maximum likelihood converged."
        if not estimate.remark:
            clean += " Intervals rest on its normal approximation."
    else:
        clean = (
            "Estimated by moments, with the likelihood's intervals stretched to hold the estimate."
        )
    advice = "Try more --draws, a firmer prior or a simpler family."
    failed = f"{FAILED}: {'; '.join(failures)}. Do not price with it. {advice}"
    return not failures, f"{failed if failures else clean} {estimate.remark}".rstrip()


def _judge_chains(table: pd.DataFrame, diverging: Array | None) -> tuple[list[str], str]:
    """What is wrong with the chains, and what to say if nothing is."""
    r_hat = table["r_hat"].max()
    bulk, tail = table["ess_bulk"].min(), table["ess_tail"].min()
    failures = []
    if diverging is not None and diverging.any():
        failures.append(f"{int(diverging.sum())} transitions diverged")
    if not r_hat <= _WORST_R_HAT:
        failures.append(f"R-hat reaches {r_hat:.3f} (limit {_WORST_R_HAT})")
    if not min(bulk, tail) >= _LEAST_ESS:
        failures.append(f"ESS falls to {min(bulk, tail):.0f} (at least {_LEAST_ESS})")
    divergences = "divergences not recorded" if diverging is None else "no divergences"
    return failures, (
        f"Sampling is clean: R-hat at most {r_hat:.3f}, bulk ESS at least {bulk:,.0f}, "
        f"tail ESS at least {tail:,.0f}, {divergences}."
    )


def model_warnings(
    likelihood: AnyLikelihood, vectors: Array, centre: Array, method: str
) -> list[str]:
    """What the user should know about a fit that did converge."""
    if not isinstance(likelihood, Likelihood):
        return []
    structure, found = likelihood.structure, []
    counts = structure.family.outcome.counts
    if "dispersion" in structure.scalars and _lacks_heterogeneity(likelihood, centre):
        found.append(
            NO_OVERDISPERSION
            if counts
            else "Claim sizes show no heterogeneity, so past amounts hardly move the premium."
        )
    if structure.varying and abs(centre[structure.position(SLOPE)]) > _STEEP_SLOPE:
        found.append(
            "heterogeneity_slope is steep, as happens when segments differ in heterogeneity and "
            "hardly in rate. Their rates may be bent to fit it: compare them without +varying."
        )
    if structure.trend:
        found += trend_warnings(structure.trend, vectors)
    if thin := [
        n for n, flag in zip(structure.rating.names, structure.rating.thin, strict=True) if flag
    ]:
        found.append(f"These levels have few claims or none and are shrunk: {', '.join(thin)}.")
    model = structure.model(vectors, np.exp(structure.log_levels(vectors, structure.segments[:1])))
    for order, moment in ((1, "mean"), (2, "variance")):
        holds, condition = model.moment_condition(order, NEWCOMER)
        if (share := 1 - np.mean(holds)) > 0:
            what = "claim frequency" if counts else "claim size"
            found.append(
                f"A new policyholder's {what} has no finite {moment} in {share:.1%} of the draws "
                f"(it needs {condition})."
            )
            break
    if method == "moments" and likelihood.is_open.any():
        found.append("The method of moments reads an open cell as its least count.")
    if not counts and (nil := likelihood.weights @ (likelihood.history.amount == 0)):
        found.append(
            f"{nil:,.0f} policies have claims that cost nothing. This model has no place for nil "
            "claims, which drag its scale toward 0: use the default --size-family."
        )
    return found


def _lacks_heterogeneity(likelihood: Likelihood, centre: Array) -> bool:
    """Whether the same model with every policyholder alike explains the data about as well."""
    structure = likelihood.structure
    family = structure.family
    alike = centre.copy()
    alike[structure.position("dispersion")] = np.log(LEAST_DISPERSION)
    if not family.takes_factors:
        mean = structure.reference if family.outcome.counts else 1.0
        hyper = family.hyper_from_moments(mean, LEAST_DISPERSION)
        alike[:2] = np.log(np.array(list(hyper.values())))
    with np.errstate(all="ignore"):
        fitted, homogeneous = likelihood.totals(np.stack([centre, alike]))
    return bool(fitted - homogeneous < _SIGNIFICANT_GAIN)
