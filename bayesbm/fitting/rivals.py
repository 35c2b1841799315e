"""Other laws of the risk than the fitted one, and which of them the data cannot rule out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.families.base import Family
from bayesbm.fitting.held_rates import HeldRates
from bayesbm.model.names import AGEING, VARYING, ModelName
from bayesbm.model.response import Response
from bayesbm.numerics import Array, difference
from bayesbm.progress import tracked

# A model is ruled out when it trails another by this much in log score, and by so many errors.
CLEAR_LEAD, CLEAR_ERRORS = 4.0, 2.0


@dataclass(frozen=True)
class Rivals:
    held: HeldRates
    # One row a model, the best first.
    frame: pd.DataFrame
    _modes: dict[str, tuple[Response, Array]]

    @property
    def standing(self) -> list[str]:
        """The names of the models that are neither ruled out nor the fitted one."""
        return list(self.frame["model"][~self.frame["ruled_out"] & ~self.frame["fitted"]])

    @property
    def clearly_better(self) -> str | None:
        """The name of the best model, if the fitted one is ruled out."""
        is_beaten = (self.frame["fitted"] & self.frame["ruled_out"]).any()
        return self.frame["model"][0] if is_beaten else None

    def belief(self, name: str, segment: pd.DataFrame) -> Family:
        """Return the named model's prior for a new policyholder of the segment."""
        held, (response, vector) = self.held, self._modes[name]
        rate = np.exp(held.fitted.log_levels_of(held.centre, segment))
        return response.newcomers(vector[None], held.as_segments(rate))[0]


def rivals_of(held: HeldRates) -> Rivals:
    fitted = held.fitted.model_name
    fitted = ModelName(fitted.base, fitted.parts & {VARYING, AGEING})
    modes, scores, weights = {}, {}, held.weights
    for name in tracked(_candidates(fitted, held), "Fitting other families"):
        with np.errstate(all="ignore"):
            response, mode, values = held.fit(name)
        if np.isfinite(values).all():
            modes[str(name)] = response, mode.vector
            scores[str(name)] = values - response.size / weights.sum()

    best, rows = max(scores.values(), key=lambda values: weights @ values), []
    for model, values in scores.items():
        leads = [difference(other, values, weights) for other in scores.values()]
        # The Poisson is a special case of the others, so the likelihood ratio alone judges it.
        errors = 0 if model == "poisson" else CLEAR_ERRORS
        is_out = any(total > max(CLEAR_LEAD, errors * error) for total, error in leads)
        rows.append((model, *difference(best, values, weights), is_out, model == str(fitted)))
    frame = pd.DataFrame(rows, columns=["model", "behind", "std_error", "ruled_out", "fitted"])
    return Rivals(held, frame.sort_values("behind", kind="stable", ignore_index=True), modes)


def _candidates(fitted: ModelName, held: HeldRates) -> list[ModelName]:
    """Return the models to try. The two slowest families get +varying only if the fit has it."""
    portfolio, varying = held.portfolio, fitted.parts & {VARYING}
    quick = [ModelName("poisson-gamma"), ModelName("poisson-ig")]
    names = [fitted, ModelName("poisson"), *quick]
    if len(portfolio.segments) > 2:
        names += [name.plus(VARYING) for name in quick]
    names += [ModelName(base, varying) for base in ("poisson-lognormal", "poisson-sichel")]
    if held.has_one_rate:
        names.append(ModelName("geometric-beta"))
    if not portfolio.why_not_yearly() and portfolio.yearly.repeated:
        names.append(ModelName("poisson-gamma", varying | {AGEING}))
    return list(dict.fromkeys(names))
