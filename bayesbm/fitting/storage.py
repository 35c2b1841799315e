"""Saved fits: one netCDF file that ArviZ opens as it is. docs/formats.md describes it."""

import hashlib
import io
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.errors import InputError
from bayesbm.families import family_named
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.files import PathLike, atomic_file
from bayesbm.fitting.fit import Fit
from bayesbm.model.cost_basis import Basis
from bayesbm.model.formula import adds_comparisons
from bayesbm.model.pairs import Pairs
from bayesbm.model.rating import Rating
from bayesbm.model.size_structure import Balance, SizeStructure
from bayesbm.model.structure import Structure
from bayesbm.model.trend import Trend
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reconciliation import with_whole_numbers
from bayesbm.portfolio.records import Records

FORMAT = 4
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SEVERITY, _RECORDS = "severity_", "record_"
_FIT_FIELDS = ("method", "seed", "converged", "verdict", "warnings", "log_likelihood")


def save_fit(fit: Fit, path: PathLike) -> None:
    """Write the fit, its severity fit and the reduced data. No policy identifier is stored.

    Parameters
    ----------
    fit : Fit
    path : path
        A netCDF file. One that is there is replaced only once the new one is complete.

    Examples
    --------
    >>> import bayesbm as bm
    >>> bm.save_fit(bm.fit(bm.simulate("poisson:mean=0.2", 500), "poisson", method="ml"), "fit.nc")
    """
    portfolio = fit.portfolio
    groups: dict[str, xr.Dataset] = {}
    described: dict[str, Any] = {
        "origin": portfolio.origin,
        "notes": portfolio.notes,
        "warnings": _without_cells(portfolio.warnings),
        "reconciliation": portfolio.reconciliation.astype(object)
        .where(portfolio.reconciliation.notna(), None)
        .to_dict("list"),
        "set_aside": portfolio.set_aside.to_dict("list"),
        "segments": portfolio.segments.to_dict("list"),
    }
    for prefix, part in (("", fit), (_SEVERITY, fit.severity)):
        if part:
            own = part.groups()
            groups |= {prefix + k: v for k, v in own.items() if not prefix or k != "observed_data"}
            # The fitted coordinates themselves, so that a loaded fit repeats every digit.
            vectors = (("chain", "draw", "coordinate"), part.vectors)
            groups[prefix + "unconstrained_posterior"] = xr.Dataset({"vector": vectors})
            described[prefix + "fit"] = _describe(part)
    frames = {"parts": portfolio.parts, "amounts": portfolio.amounts}
    if records := portfolio.records:
        frames |= {_RECORDS + name: getattr(records, name) for name in Records.FRAMES}
        described["records"] = {"grain": records.grain, "is_complete": records.is_complete}
    for name, frame in frames.items():
        if frame is not None:
            groups[name] = xr.Dataset({column: ("row", frame[column]) for column in frame})
    text = json.dumps(described).encode()
    groups["description"] = xr.Dataset({"json": ("byte", np.frombuffer(text, np.uint8))})
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"bayesbm_format": FORMAT, "family": fit.family, "sha256": _checksum(groups)}
    with atomic_file(path) as draft:
        # HDF5 does not recover from a full disk, so it writes to memory only.
        draft.write_bytes(_as_bytes(tree))


def _without_cells(warnings: list[str]) -> list[str]:
    """Format 1 quoted the first bad cell, which can be an identifier."""
    quoted = r'(?s)(\(first: (?:line|row) \d+), ".*"\)\.'
    return [re.sub(quoted, r"\1).", text) for text in warnings]


def _as_bytes(tree: xr.DataTree) -> memoryview:
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
    return buffer.getbuffer()


def _describe(fit: Fit) -> dict[str, Any]:
    structure = fit.structure
    return {
        **{name: getattr(fit, name) for name in _FIT_FIELDS},
        "warnings": _without_cells(fit.warnings),
        "family": structure.family.name,
        "varying": structure.varying,
        "reference": structure.reference,
        "priors": structure.priors,
        "design": asdict(structure.rating),
        "pairs": asdict(structure.pairs) if structure.pairs else None,
        "trend": asdict(structure.trend) if structure.trend else None,
        "learns_spread": structure.learns_spread,
        "summary": fit.estimates.to_dict("list"),
        "versions": fit.versions,
        "notes": fit.notes,
        "tables": {name: table.to_dict("list") for name, table in fit.tables.items()},
        "sizes": _describe_sizes(structure) if isinstance(structure, SizeStructure) else None,
    }


def _describe_sizes(structure: SizeStructure) -> dict[str, object]:
    return {
        "lasting": structure.lasting,
        "flat": structure.flat,
        "basis": asdict(structure.basis),
        "balance": asdict(structure.balance),
        "paid_log_odds": structure.paid_log_odds,
    }


def _structure(own: dict, portfolio: Portfolio) -> Structure:
    rating, rest = Rating(**own["design"]), (own["priors"], own["varying"], own["reference"])
    if sizes := own.get("sizes"):
        sizes = sizes | {"basis": Basis(**sizes["basis"]), "balance": Balance(**sizes["balance"])}
        return SizeStructure(SIZE_LAWS[own["family"]], rating, portfolio.segments, *rest, **sizes)
    family = family_named(own["family"])
    segments = portfolio.segments if family.outcome.counts else pd.DataFrame(index=[0])
    return Structure(
        family,
        rating,
        segments,
        *rest,
        pairs=Pairs(**own["pairs"]) if own.get("pairs") else None,
        trend=Trend(**own["trend"]) if own.get("trend") else None,
        learns_spread=own.get("learns_spread", False),
    )


def _checksum(groups: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256()
    for name in sorted(groups):
        for variable in sorted(map(str, groups[name].data_vars)):
            digest.update(groups[name][variable].to_numpy().astype("<f8", copy=False).ravel().data)
    return digest.hexdigest()


def load_fit(path: PathLike) -> Fit:
    """Open a saved fit. This needs neither PyMC nor ArviZ.

    Parameters
    ----------
    path : path
        A file that `save_fit`, `bayesbm fit --out` or a run wrote, in this release or any before.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import bayesbm as bm
    >>> bm.save_fit(bm.fit(bm.simulate("poisson:mean=0.2", 500), "poisson", method="ml"), "fit.nc")
    >>> bm.load_fit("fit.nc").family
    'poisson'
    """
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    with path.open("rb") as handle:
        if handle.read(len(_HDF5)) != _HDF5:
            raise InputError(f"{path.name} is not a saved fit. Make one with `bayesbm fit --out`.")
    try:
        attributes, groups = _read_groups(path)
        if "bayesbm_format" not in attributes:
            raise InputError(f"{path.name} is a netCDF file, but bayesbm did not save it.")
        if (version := int(attributes["bayesbm_format"])) > FORMAT:
            raise InputError(
                f"{path.name} has format {version}, and this release reads up to format {FORMAT}. "
                "Upgrade bayesbm."
            )
        if _checksum(groups) != attributes["sha256"]:
            raise ValueError("its numbers do not match their checksum")
        described = json.loads(groups["description"]["json"].to_numpy().tobytes())
        return _rebuild(groups, _from_format_1(described) if version == 1 else described)
    except InputError:
        raise
    except Exception as error:  # HDF5 and its wrappers raise nearly anything on bad bytes
        raise InputError(
            f"{path.name} is damaged ({str(error)[:200]}). Restore it from a copy, or fit again."
        ) from error


def _read_groups(path: Path) -> tuple[dict, dict[str, xr.Dataset]]:
    """Each group's variables without their coordinates, far sooner than through xarray."""

    def variable(data: h5py.Dataset) -> tuple[list[str], Array]:
        values = data[()].astype(bool) if data.attrs.get("dtype") in ("bool", b"bool") else data[()]
        return [f"axis {axis} of {data.name}" for axis in range(data.ndim)], values

    with h5py.File(path, "r") as handle:
        if "bayesbm_format" not in handle.attrs:
            return {}, {}
        attributes = {key: np.ravel(value).astype(str)[0] for key, value in handle.attrs.items()}
        return attributes, {
            name: xr.Dataset({k: variable(v) for k, v in group.items() if not v.is_scale})
            for name, group in handle.items()
        }


def _from_format_1(described: dict) -> dict:
    """It has no periods and no reconciliation, and its formulas add comparisons as "or" does."""
    options, design = described["origin"]["options"], described["fit"]["design"]
    roles = ("policy", "period", "claims", "exposure", "amount", "weight", "tariff")
    described["origin"]["roles"] = [role for role in roles if options[role] not in (None, "none")]
    described["reconciliation"] = {}
    if design["formula"] and adds_comparisons(design["formula"]):
        design["logical_sums"] = True
        described["fit"]["warnings"].append(
            "This fit was made when a sum of comparisons in a formula was at most 1, and it is "
            "still priced in that way. Fit again to have them counted."
        )
    return described


def _rebuild(groups: dict[str, xr.Dataset], described: dict) -> Fit:
    def frame(name: str) -> pd.DataFrame:
        return pd.DataFrame({key: own.to_numpy() for key, own in groups[name].items()}, copy=False)

    portfolio = Portfolio(
        frame("observed_data"),
        frame("parts"),
        pd.DataFrame(described["segments"], index=None if described["segments"] else [0]),
        frame("amounts") if "amounts" in groups else None,
        described["origin"],
        described["notes"],
        described["warnings"],
        pd.DataFrame(described["set_aside"]),
    )
    if described["reconciliation"]:
        portfolio.reconciliation = with_whole_numbers(pd.DataFrame(described["reconciliation"]))
    if "records" in described:
        tables = (frame(_RECORDS + name) for name in Records.FRAMES)
        portfolio.records = Records(*tables, **described["records"])

    def rebuild(prefix: str) -> Fit:
        own = described[prefix + "fit"]
        statistics = groups.get(prefix + "sample_stats", xr.Dataset())
        return Fit(
            portfolio,
            **{name: own[name] for name in _FIT_FIELDS},
            structure=_structure(own, portfolio),
            vectors=groups[prefix + "unconstrained_posterior"]["vector"].to_numpy(),
            estimates=pd.DataFrame(own["summary"]),
            statistics={str(name): values.to_numpy() for name, values in statistics.items()},
            versions=own["versions"],
            notes=own.get("notes", []),
            tables={name: pd.DataFrame(rows) for name, rows in own.get("tables", {}).items()},
        )

    fit = rebuild("")
    fit.severity = rebuild(_SEVERITY) if _SEVERITY + "fit" in described else None
    return fit
