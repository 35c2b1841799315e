"""Any class of priors, around a model whose claims age."""

from dataclasses import dataclass, replace

import pandas as pd

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.families.history import History
from bayesbm.numerics import Array
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced
from bayesbm.result import Extras
from bayesbm.sensitivity.prior_class import PriorClass
from bayesbm.tables.cells import Cells

_NOTE = (
    "Claims age, so the class is of the prior of next year's risk, and each cell stands as the "
    "shorter history that would give its belief without ageing."
)


def for_timing(priors: PriorClass, rule: PremiumRule, centre: Family, cells: Cells) -> PriorClass:
    """Return the class of priors adapted to a model whose claims age, or else unchanged.

    `priors` must have been built around `centre.lasting()`, the same prior without ageing.
    """
    history = centre.lasting_equivalent(cells.history)
    if history is cells.history:
        return priors
    return AgedClass(priors, rule, replace(cells, stand_in=history))


@dataclass
class AgedClass(PriorClass):
    unaged: PriorClass
    rule: PremiumRule
    # The table's cells, each with the history that gives the same belief without ageing.
    cells: Cells

    def __post_init__(self) -> None:
        if isinstance(self.rule.collective, Balanced):
            raise InputError(
                "The class of the balanced premium is of whole years and counts, which ageing "
                "does not keep. Use another principle, or the model without +ageing."
            )

    @property
    def most_draws(self) -> int:
        return self.unaged.most_draws

    def __str__(self) -> str:
        return str(self.unaged)

    def bounds(self, model: Family, cells: History, base: Array) -> dict[str, Array]:
        """Return approximate bounds on the premiums under ageing, each shaped (draw, cell).

        Each is `base` times the ratio of bound to premium without ageing. That ratio is taken at
        the history that gives the same belief about a lasting risk.
        """
        lasting, history = model.lasting(), self.cells.history
        unaged = self.rule.premiums(lasting, history)[0]
        lasting_bounds = self.unaged.bounds(lasting, history, unaged)
        return {name: base * (values / unaged) for name, values in lasting_bounds.items()}

    def extras(self, centre: Family, cells: Cells, frame: pd.DataFrame) -> Extras:
        extras = self.unaged.extras(centre.lasting(), self.cells, frame)
        return extras + Extras(notes=[_NOTE])
