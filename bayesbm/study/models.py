"""The models that a study's steps name."""

from dataclasses import dataclass, field

from bayesbm.errors import InputError
from bayesbm.families.base import Family
from bayesbm.fitting.draws import open_model
from bayesbm.fitting.fit import Fit
from bayesbm.study.locations import THE_FIT


@dataclass
class Models:
    """Opens each model once, however many steps use it."""

    # The model of a step that names none.
    default: str
    # The study's own fit, once it is made.
    fit: Fit | None = None
    _opened: dict[str, Family | Fit] = field(default_factory=dict)

    def open(self, text: str | None) -> Family | Fit:
        text = text or self.default
        if text == THE_FIT:
            if self.fit is None:
                raise InputError(
                    "It has no model. Give it one, or give the study a [data] section."
                )
            return self.fit
        if text not in self._opened:
            self._opened[text] = open_model(text)
        return self._opened[text]

    def is_of_sizes(self, text: str | None) -> bool:
        """Return whether a model is of claim sizes.

        The study's own fit is of claim counts. A model that does not open gives False, and its step
        reports the error.
        """
        try:
            model = self.open(text)
        except InputError:
            return False
        return not (model.response.family if isinstance(model, Fit) else model).outcome.counts
