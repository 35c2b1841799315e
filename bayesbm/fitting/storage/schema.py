"""What a saved fit holds. Every key is written out, so that no name in the code can change it."""

import re

import pandas as pd
import xarray as xr

from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.model.priors import Prior
from bayesbm.model.response import Response
from bayesbm.model.risk.base import RISK_KINDS
from bayesbm.model.terms.base import TERM_KINDS
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import with_whole_numbers
from bayesbm.portfolio.records import Records

FORMAT = 4
SEVERITY = "severity_"
Groups = dict[str, xr.Dataset]


def groups_of(fit: Fit) -> Groups:
    """Return the netCDF groups, which hold all the arrays."""
    groups = _draws_of(fit)
    if fit.severity:
        of_sizes = _draws_of(fit.severity)
        groups |= {SEVERITY + name: of_sizes[name] for name in of_sizes if name != "observed_data"}
    portfolio = fit.portfolio
    frames = {"parts": portfolio.parts, "amounts": portfolio.amounts}
    if records := portfolio.records:
        frames |= {
            "record_policies": records.policies,
            "record_events": records.events,
            "record_links": records.links,
            "record_sizes": records.sizes,
        }
    for name, frame in frames.items():
        if frame is not None:
            groups[name] = xr.Dataset({column: ("row", frame[column]) for column in frame})
    return groups


def _draws_of(fit: Fit) -> Groups:
    # The fitted coordinates are kept too, so that a loaded fit repeats every digit.
    vectors = xr.Dataset({"vector": (("chain", "draw", "coordinate"), fit.vectors)})
    return fit.groups() | {"unconstrained_posterior": vectors}


def description_of(fit: Fit) -> dict[str, object]:
    """Return everything in a saved fit apart from its arrays, as JSON values."""
    portfolio, reconciliation = fit.portfolio, fit.portfolio.reconciliation
    description: dict[str, object] = {
        "origin": portfolio.origin,
        "notes": portfolio.notes,
        "warnings": _without_cells(portfolio.warnings),
        "reconciliation": reconciliation.astype(object)
        .where(reconciliation.notna(), None)
        .to_dict("list"),
        "set_aside": portfolio.set_aside.to_dict("list"),
        "segments": portfolio.segments.to_dict("list"),
        "fit": _saved_fit(fit),
    }
    if fit.severity:
        description[SEVERITY + "fit"] = _saved_fit(fit.severity)
    if records := portfolio.records:
        description["records"] = {"grain": records.grain, "is_complete": records.is_complete}
    return description


def _saved_fit(fit: Fit) -> dict[str, object]:
    return {
        "method": fit.method,
        "seed": fit.seed,
        "converged": fit.converged,
        "verdict": fit.verdict,
        "warnings": _without_cells(fit.warnings),
        "log_likelihood": fit.log_likelihood,
        "response": saved_response(fit.response),
        "summary": fit.estimates.to_dict("list"),
        "versions": fit.versions,
        "notes": fit.notes,
        "tables": {name: table.to_dict("list") for name, table in fit.tables.items()},
    }


def saved_response(response: Response) -> dict[str, object]:
    return {
        "risk": {"kind": response.risk.kind, **response.risk.saved()},
        "terms": [{"kind": term.kind, **term.saved()} for term in response.terms],
        "priors": [
            {"name": name, "law": prior.law, "values": prior.values, "learnt": prior.is_learnt}
            for name, prior in response.priors.items()
        ],
    }


def _without_cells(warnings: list[str]) -> list[str]:
    """Remove the bad cell that a warning of format 1 quotes, as it may be an identifier."""
    quoted = r'(?s)(\(first: (?:line|row) \d+), ".*"\)\.'
    return [re.sub(quoted, r"\1).", text) for text in warnings]


def restored_fit(groups: Groups, description: dict) -> Fit:
    """Return the fit from its groups, and from its description in the present format."""
    portfolio = _restored_portfolio(groups, description)

    def restored(prefix: str) -> Fit:
        saved = description[prefix + "fit"]
        statistics = groups.get(prefix + "sample_stats", xr.Dataset())
        return Fit(
            portfolio,
            method=saved["method"],
            seed=saved["seed"],
            converged=saved["converged"],
            verdict=saved["verdict"],
            warnings=saved["warnings"],
            log_likelihood=saved["log_likelihood"],
            response=restored_response(saved["response"], portfolio.segments),
            vectors=groups[prefix + "unconstrained_posterior"]["vector"].to_numpy(),
            estimates=pd.DataFrame(saved["summary"]),
            statistics={str(name): values.to_numpy() for name, values in statistics.items()},
            versions=saved["versions"],
            notes=saved["notes"],
            tables={name: pd.DataFrame(rows) for name, rows in saved["tables"].items()},
        )

    fit = restored("")
    fit.severity = restored(SEVERITY) if SEVERITY + "fit" in description else None
    return fit


def restored_response(saved: dict, segments: pd.DataFrame) -> Response:
    if missing := [term["kind"] for term in saved["terms"] if term["kind"] not in TERM_KINDS]:
        raise InputError(
            f'The fit has a term of the kind "{missing[0]}". Import the module that defines it, '
            "and then load the fit."
        )
    risk = RISK_KINDS[saved["risk"]["kind"]].restore(saved["risk"])
    terms = tuple(TERM_KINDS[term["kind"]].restore(term, segments) for term in saved["terms"])
    priors = {
        prior["name"]: Prior(prior["law"], tuple(prior["values"]), prior["learnt"])
        for prior in saved["priors"]
    }
    return Response(risk, terms, risk.segments_of(segments), priors)


def _restored_portfolio(groups: Groups, description: dict) -> Portfolio:
    def frame(name: str) -> pd.DataFrame:
        columns = {column: values.to_numpy() for column, values in groups[name].items()}
        return pd.DataFrame(columns, copy=False)

    portfolio = Portfolio(
        frame("observed_data"),
        frame("parts"),
        pd.DataFrame(description["segments"], index=None if description["segments"] else [0]),
        frame("amounts") if "amounts" in groups else None,
        description["origin"],
        description["notes"],
        description["warnings"],
        pd.DataFrame(description["set_aside"]),
    )
    if description["reconciliation"]:
        portfolio.reconciliation = with_whole_numbers(pd.DataFrame(description["reconciliation"]))
    if records := description.get("records"):
        portfolio.records = Records(
            policies=frame("record_policies"),
            events=frame("record_events"),
            links=frame("record_links"),
            sizes=frame("record_sizes"),
            grain=records["grain"],
            is_complete=records["is_complete"],
        )
    return portfolio
