"""A fit's parameter table, and whether its calculation can be trusted."""

from functools import partial

import numpy as np
import pandas as pd

from bayesbm.fitting.convergence import convergence
from bayesbm.fitting.methods.estimate import GIVEN, POINT_METHODS, Estimate
from bayesbm.fitting.methods.laplace import WORST_K_HAT
from bayesbm.fitting.methods.profile import NORMAL_975
from bayesbm.model import parameters
from bayesbm.model.response import Response
from bayesbm.numerics import Array, around, delta_method

_WORST_R_HAT = 1.01
_LEAST_ESS = 400
FAILED = "The fit failed its diagnostics"


def parameter_table(response: Response, estimate: Estimate, method: str) -> pd.DataFrame:
    reported = parameters.table_rows(response, estimate.vectors)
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
        _use_delta_method(table, response, estimate.vectors[0, 0], estimate.root_covariance)
    if estimate.bounds is not None:
        table["lower"], table["upper"] = estimate.bounds
        is_open = np.isinf(table["upper"]) | (
            parameters.is_positive(response) & (table["lower"] == 0)
        )
        table["std_error"] = table["std_error"].mask(is_open)
    if method in POINT_METHODS:
        ends = dict(zip(reported, table[["lower", "upper"]].to_numpy(float), strict=True))
        ends |= response.risk.transformed_intervals(ends)
        table["lower"], table["upper"] = around(np.transpose(list(ends.values())), flat[0])
    if method not in ("nuts", GIVEN):
        return table
    return table.assign(**convergence(values))


def _use_delta_method(table: pd.DataFrame, response: Response, point: Array, root: Array) -> None:
    """Add standard errors and Wald intervals, on the log scale for what is positive."""
    table["std_error"] = error = delta_method(
        partial(parameters.table_values, response), point, root
    )
    positive = parameters.is_positive(response)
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
    """Return what is wrong with the chains, and the sentence to use if nothing is."""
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
