"""A table's tidy rows and its draws as one xarray Dataset."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.numerics import Array


def as_dataset(
    frame: pd.DataFrame, per_draw: dict[str, Array], chains: int, one_amount: bool
) -> xr.Dataset:
    """With `one_amount`, the amount follows from the claims and is no axis of its own."""
    keys = [key for key in ("years", "claims") if frame[key].notna().all()]
    keys += ["amount"] * ("amount" in frame and not one_amount)
    axes, positions = zip(*(np.unique(frame[k], return_inverse=True) for k in keys), strict=True)

    def spread(values: Array) -> Array:
        cube = np.full((*values.shape[:-1], *map(len, axes)), np.nan)
        cube[(..., *positions)] = values
        return cube

    variables: dict[str, Any] = {
        name: (("chain", "draw", *keys), spread(values.reshape(chains, -1, len(frame))))
        for name, values in per_draw.items()
    }
    for name in frame.select_dtypes(float).columns.difference([*keys, *variables], sort=False):
        variables[name] = (keys, spread(frame[name].to_numpy()))
    draws = len(next(iter(per_draw.values()))) // chains
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset(variables, coords | dict(zip(keys, axes, strict=True)))
