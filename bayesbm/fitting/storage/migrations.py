"""From the description in an earlier format to that in the present one."""

from collections.abc import Iterator
from math import inf

from bayesbm.errors import to_numbers
from bayesbm.families import family_named
from bayesbm.model.terms.formula_syntax import adds_comparisons
from bayesbm.model.terms.quantiles import band_labels
from bayesbm.portfolio.cells.dates import NEW_YEAR
from bayesbm.portfolio.census import TARIFF


def migrated(description: dict, version: int) -> dict:
    """Return a description in the present format. Formats 2 and 3 need the same step."""
    if version == 1:
        _from_format_1(description)
    if version <= 3:
        for key in description.keys() & {"fit", "severity_fit"}:
            fit = {"notes": [], "tables": {}} | description[key]
            description[key] = fit | {"response": _response(fit, TARIFF in description["segments"])}
    return description


def _from_format_1(description: dict) -> None:
    """Fill in what format 1 lacks. Its formulas add comparisons as a logical "or" does."""
    options, design = description["origin"]["options"], description["fit"]["design"]
    roles = ("policy", "period", "claims", "exposure", "amount", "weight", "tariff")
    description["origin"]["roles"] = [role for role in roles if options[role] not in (None, "none")]
    description["reconciliation"] = {}
    if design["formula"] and adds_comparisons(design["formula"]):
        design["logical_sums"] = True
        description["fit"]["warnings"].append(
            "This fit was made when a sum of comparisons in a formula was at most 1, and it is "
            "still priced in that way. Fit again to have them counted."
        )


def _response(fit: dict, has_tariff: bool) -> dict:
    design, risk = {"edges": {}, "knots": {}, "logical_sums": False} | fit["design"], _risk(fit)
    factors = [
        {"name": name, "levels": design["levels"].get(name, []), "edges": design["edges"].get(name)}
        for name in design["terms"]
    ]
    terms = list(_rating_terms(design, factors))
    if pairs := fit.get("pairs"):
        terms.append(_pairs(pairs, factors))
    if trend := fit.get("trend"):
        terms.append({"kind": "year levels", "shock_size": trend["spread"], **trend})
    if has_tariff and risk["kind"] in ("lasting", "ageing"):
        terms.append({"kind": "given tariff"})
    priors = []
    for name, text in fit["priors"].items():
        law, _, values = (piece.strip() for piece in text.lower().partition(":"))
        is_learnt = name == "interaction" and fit["learns_spread"]
        priors.append(
            {"name": name, "law": law, "values": to_numbers(values, name), "learnt": is_learnt}
        )
    return {"risk": risk, "terms": terms, "priors": priors}


def _risk(fit: dict) -> dict:
    risk = {"family": fit["family"], "reference": fit["reference"]}
    if sizes := fit.get("sizes"):
        basis, balance = {"year_start": NEW_YEAR} | sizes["basis"], sizes["balance"]
        return (
            risk
            | basis
            | balance
            | {
                "kind": "lasting size law" if sizes["lasting"] else "size law",
                "flat": sizes["flat"],
                "cap": None if basis["cap"] == inf else basis["cap"],
                "loading_error": balance["error"],
                "paid_log_odds": sizes["paid_log_odds"],
            }
        )
    if not family_named(fit["family"]).outcome.counts:
        return risk | {"kind": "total amounts"}
    kind = "ageing" if fit["family"].endswith("+ageing") else "lasting"
    return risk | {"kind": kind, "varying": fit["varying"]}


def _rating_terms(design: dict, factors: list[dict]) -> Iterator[dict]:
    """Yield a description of each rating term, from an old format's single list of columns."""

    def term(kind: str, used: list[dict], columns: slice, **settings: object) -> dict:
        scaling = {key: design[key][columns] for key in ("centres", "spreads", "thin")}
        return {"kind": kind, "factors": used, "settings": settings, **scaling}

    if design["formula"]:
        settings = {key: design[key] for key in ("formula", "logical_sums")}
        yield term("formula", factors, slice(None), labels=design["names"], **settings)
        return
    start = 0
    for factor in factors:
        knots = design["knots"].get(factor["name"], [])
        points = knots or factor["levels"]
        columns = slice(start, start + (len(points) - 1 if points else 1))
        start = columns.stop
        if knots:
            yield term("spline", [factor], columns, knots=knots)
        elif factor["levels"]:
            yield term("bands" if factor["edges"] else "levels", [factor], columns)
        else:
            yield term("line", [factor], columns)


def _pairs(pairs: dict, factors: list[dict]) -> dict:
    banded = {
        name: {"name": name, "levels": band_labels(edges), "edges": edges}
        for name, edges in pairs["edges"].items()
    }
    return {
        "kind": "pairs",
        "factors": [banded.get(factor["name"], factor) for factor in factors],
        "numeric": list(banded),
        "pairs": [
            {"factors": cell[:2], "levels": cell[2:], "expected": expected}
            for cell, expected in zip(pairs["cells"], pairs["weights"], strict=True)
        ],
    }
