"""Writing and reading the netCDF file of a saved fit, which ArviZ opens as it is."""

import hashlib
import io
import json
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from bayesbm.errors import InputError
from bayesbm.files import PathLike, atomic_file
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.storage import schema
from bayesbm.fitting.storage.migrations import migrated
from bayesbm.fitting.storage.schema import FORMAT
from bayesbm.numerics import Array

_HDF5 = b"\x89HDF\r\n\x1a\n"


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
    groups, text = schema.groups_of(fit), json.dumps(schema.description_of(fit)).encode()
    groups["description"] = xr.Dataset({"json": ("byte", np.frombuffer(text, np.uint8))})
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"bayesbm_format": FORMAT, "family": fit.family, "sha256": _checksum(groups)}
    with atomic_file(path) as draft:
        # HDF5 does not recover from a full disk, so it writes to memory only.
        draft.write_bytes(_as_bytes(tree))


def _as_bytes(tree: xr.DataTree) -> memoryview:
    buffer = io.BytesIO()
    tree.to_netcdf(buffer, engine="h5netcdf")  # type: ignore[call-overload]
    return buffer.getbuffer()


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
        description = json.loads(groups["description"]["json"].to_numpy().tobytes())
        return schema.restored_fit(groups, migrated(description, version))
    except InputError:
        raise
    except Exception as error:  # HDF5 and its wrappers raise nearly anything on bad bytes
        raise InputError(
            f"{path.name} is damaged ({str(error)[:200]}). Restore it from a copy, or fit again."
        ) from error


def _read_groups(path: Path) -> tuple[dict, dict[str, xr.Dataset]]:
    """Return the attributes, and each group without its coordinates. xarray is far slower."""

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
