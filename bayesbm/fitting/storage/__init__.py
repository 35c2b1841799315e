"""Saved fits. docs/formats.md describes the file."""

from bayesbm.fitting.storage.netcdf import load_fit, save_fit

__all__ = ["load_fit", "save_fit"]
