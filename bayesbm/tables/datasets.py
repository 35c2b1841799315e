"""A table's tidy rows and its draws as one xarray Dataset."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayesbm.numerics import Array


def as_dataset(
    frame: pd.DataFrame, keys: list[str], per_draw: dict[str, Array], chains: int
) -> xr.Dataset:
    """Return the table as a Dataset, whose axes are the frame's columns `keys`.

    Each array of `per_draw` is shaped (draw, cell), with the chains one after another.
    """
    axes, positions = zip(*(np.unique(frame[k], return_inverse=True) for k in keys), strict=True)

    def spread(values: Array) -> Array:
        cube = np.full((*values.shape[:-1], *map(len, axes)), np.nan)
        cube[(..., *positions)] = values
        return cube

    variables: dict[str, tuple[Sequence[str], Array]] = {
        name: (("chain", "draw", *keys), spread(values.reshape(chains, -1, len(frame))))
        for name, values in per_draw.items()
    }
    for name in frame.select_dtypes(float).columns.difference([*keys, *variables], sort=False):
        variables[name] = (keys, spread(frame[name].to_numpy()))
    draws = len(next(iter(per_draw.values()))) // chains
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    return xr.Dataset(variables, coords | dict(zip(keys, axes, strict=True)))
