"""Trying a study's steps before its fit is made, so that a wrong option is refused at once.

Each function checks its own arguments, and then announces its work. So a step is called with a
fixed prior in place of the fit, and is stopped at that announcement.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bayesbm.errors import InputError
from bayesbm.progress import stopping_at_work
from bayesbm.study.defaults import Step
from bayesbm.study.locations import THE_FIT

# Keys that are left out of a rehearsal. They need the fit itself, or are checked with the data.
_OF_THE_FIT = ("segment", "evidence", "next_level", "name")


@dataclass(frozen=True)
class _StandIn:
    counts: str
    sizes: str

    def step(self, original: Step, default_model: str) -> Step:
        step = {key: value for key, value in original.items() if key not in _OF_THE_FIT}
        if step.get("shares") == "observed":
            del step["shares"]
        if step.get("severity") == THE_FIT:
            step["severity"] = self.sizes
        if isinstance(experts := step.get("models"), dict):
            step["models"] = {label: self._model(text) for label, text in experts.items()}
        elif experts:
            step["models"] = list(map(self._model, experts))
        elif "file" not in step:
            step["model"] = self._model(step.get("model", default_model))
        return step

    def _model(self, text: str) -> str:
        return self.counts if text == THE_FIT else text


_STAND_INS = (
    _StandIn("poisson-gamma:shape=1.5,rate=15", "exponential-invgamma:shape=4,scale=3000"),
    _StandIn("poisson-ig:mean=0.4,dispersion=1.2", "exponential-invgamma:shape=9,scale=800"),
)


def rehearse(step: Step, default_model: str, call: Callable[[Step], object]) -> None:
    """Try a step with two fixed priors in place of the fit, stopping before its real work.

    If both give the same InputError, any fit would too, and that error is raised.
    """
    errors = []
    for stand_in in _STAND_INS:
        try:
            with stopping_at_work():
                call(stand_in.step(step, default_model))
        except InputError as error:
            errors.append(str(error))
        else:
            return
    if len(set(errors)) == 1:
        raise InputError(errors[0])
