"""What stands behind each cell of a table: its policies, and the other models that fit as well."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayesbm.errors import InputError
from bayesbm.fitting.fit import Fit
from bayesbm.model.panels import panels
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.result import Extras
from bayesbm.tables.cells import Cells
from bayesbm.tables.components import Recipe

FEW_POLICIES = 10
OTHER_MODELS = "other models"


@dataclass(frozen=True)
class Support:
    """How many of a book's policies have stood in each cell."""

    policies: Array
    # As `policies`, but the cells with the most claims also count the policies that had more.
    with_tail: Array

    @classmethod
    def of(cls, fit: Fit, cells: Cells) -> "Support":
        """Count the fitted policies in each cell.

        A policy counts in the row for t years with its claims at the end of the year in which its
        total exposure is nearest to t, if that exposure rounds to t.
        """
        width = cells.max_claims + 2
        counts = np.zeros((cells.max_years + 1, width))
        portfolio, yearly = fit.portfolio, fit.portfolio.yearly
        counts[0, 0] = portfolio.policies
        for panel in panels(fit.response, fit.centre, yearly):
            shares = portfolio.reported_shares(yearly.year[0] + np.arange(len(panel.claims)))
            insured = (panel.exposure / shares[:, None]).cumsum(axis=0)
            claims = panel.claims.cumsum(axis=0)
            all_histories = np.arange(len(panel.weights))
            for years in range(1, min(cells.max_years, int(insured.max() + 0.5)) + 1):
                is_near = np.floor(insured + 0.5 + 1e-9) == years
                nearest = np.where(is_near, np.abs(insured - years), np.inf).argmin(axis=0)
                column = np.minimum(claims[nearest, all_histories], width - 1)
                counts[years] += np.bincount(column, panel.weights * is_near.any(axis=0), width)
        row, column = cells.history.years.astype(int), cells.history.claims
        policies = counts[row, column]
        return cls(policies, policies + counts[row, -1] * (column == cells.max_claims))

    def shares(self, cells: Cells) -> Array:
        """Return each cell's share of all the renewals within the table's years.

        Cells that differ only in amount divide their share equally.
        """
        keys = cells.history.years * (cells.max_claims + 1) + cells.history.claims
        _, position, repeats = np.unique(keys, return_inverse=True, return_counts=True)
        weights = self.with_tail * (cells.history.years > 0) / repeats[position]
        return weights / max(weights.sum(), 1e-300)


def evidence_for(recipe: Recipe, rule: PremiumRule, cells: Cells, relativity: Array) -> Extras:
    draws = recipe.draws
    if draws.fit is None or not draws.centre.outcome.counts:
        raise InputError("--evidence needs a fit of claim counts, as it rests on the fitted data.")
    rivals, centre, support = draws.fit.rivals, recipe.at_centre(), Support.of(draws.fit, cells)
    tables = {}
    for name in rivals.standing:
        model = rivals.belief(name, draws.row)
        other = replace(centre, draws=replace(centre.draws, model=model, centre=model))
        with np.errstate(all="ignore"):
            tables[name] = other.premiums(rule, cells.history).relativities[0]
    by_model = pd.DataFrame({"": relativity, **tables}).where(pd.Series(relativity).notna())
    columns = {
        "model_min": by_model.min(axis=1).to_numpy(),
        "model_max": by_model.max(axis=1).to_numpy(),
        "policies": support.policies.round().astype(np.int64),
        "share": support.shares(cells),
        "extrapolated": support.policies < FEW_POLICIES,
    }
    sides = {OTHER_MODELS: rivals.frame}
    if tables:
        sides["by model"] = cells.frame().assign(**tables)
    return Extras(columns, _notes(tables, bool(draws.segment)), sides)


def _notes(tables: dict[str, Array], has_segments: bool) -> list[str]:
    models = "The data rule out every other model that was tried, so model_min equals model_max."
    if tables:
        models = (
            "model_min and model_max span this model and those that the data cannot rule out: "
            f"{', '.join(tables)}."
        )
    if lacking := [name for name, values in tables.items() if np.isnan(values).any()]:
        models += f" Under these principles, some cells have no premium by {', '.join(lacking)}."
    policies = (
        f"policies counts those{' of all segments' if has_segments else ''} that have stood in a "
        f"cell, to the nearest year. With fewer than {FEW_POLICIES}, the cell is extrapolated."
    )
    return [models, policies]
