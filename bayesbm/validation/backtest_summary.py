"""The rounds of a backtest as one result."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesbm.checks.cost_tables import CostedBook
from bayesbm.checks.misses import MATERIAL
from bayesbm.checks.part_choice import PartChoice
from bayesbm.display import format_number
from bayesbm.errors import counted
from bayesbm.fitting.fit import Fit
from bayesbm.portfolio.reconciliation import Sums, summary_of
from bayesbm.result import Result
from bayesbm.validation.predictions import AS_GIVEN, FLAT, TARIFF_MODEL
from bayesbm.validation.present import AGAINST_PRESENT, Contest, Reference
from bayesbm.validation.scores import calibration, lift, scores

_CLEAR_ERRORS = 3


@dataclass(repr=False, eq=False, kw_only=True)
class Backtest(Result):
    """Models scored on periods that they have not seen.

    Attributes
    ----------
    best : str
        The model with the least deviance.
    chosen : str
        The model that `run` would have picked without seeing the period.
    fits : dict of Fit
        Each family's fit to the periods before the last. The chosen one has the claim sizes.
    """

    best: str
    chosen: str
    fits: dict[str, Fit]
    # The held-out periods in words, and the relative miss of each whose claims were clearly off.
    label: str
    drifts: dict[str, float]
    # The same for the cost.
    cost_drifts: dict[str, float]
    expected_claims: float
    # The model that was chosen before the last period.
    tested: Fit
    contest: Contest


@dataclass(frozen=True)
class Round:
    """One round of a backtest: a held-out period, predicted from the periods before it."""

    label: str
    fits: dict[str, Fit]
    sizes: Fit | None
    predictions: dict[str, pd.DataFrame]
    chosen: str
    used: Sums
    warnings: list[str]
    choice: PartChoice | None
    reference: Reference

    @property
    def tested(self) -> Fit:
        """The chosen model's fit. The flat rate and the a priori tariff use the Poisson fit."""
        return self.fits.get(self.chosen, self.fits["poisson"])

    def scored(self) -> pd.DataFrame:
        rows = pd.DataFrame(
            {
                "holdout": self.label,
                "model": name,
                "chosen": name == self.chosen,
                **scores(predicted),
            }
            for name, predicted in self.predictions.items()
        )
        if self.sizes is None:
            return rows
        response = self.sizes.response
        cap = response.size_risk.basis.cap
        return rows.assign(size_family=response.name, large_loss=cap)


def summarise(
    rounds: list[Round], reconciliation: pd.DataFrame, notes: list[str], warnings: list[str]
) -> Backtest:
    by_period = pd.concat([round_.scored() for round_ in rounds], ignore_index=True)
    names = [n for n in rounds[-1].predictions if all(n in round_.predictions for round_ in rounds)]
    picks = [round_.chosen for round_ in rounds]
    chosen = picks[0] if len({*picks}) == 1 else ", then ".join(picks)
    models = {name: by_period[by_period["model"] == name] for name in names}
    models[chosen] = by_period[by_period["chosen"]]
    frame = pd.DataFrame({"model": name, **_over_periods(rows)} for name, rows in models.items())
    frame.insert(4, "chosen", frame["model"] == chosen)
    frame = frame.dropna(axis=1, how="all")
    pooled = {
        name: pd.concat([round_.predictions[name] for round_ in rounds], ignore_index=True)
        for name in names
    }
    best = frame.loc[frame["deviance"][: len(names)].idxmin()]
    tables = {"calibration": calibration(pooled), "lift": lift(pooled[best["model"]])}
    tables |= {"reconciliation": reconciliation, "by period": by_period}
    contest = Contest.of(
        [round_.predictions[round_.chosen] for round_ in rounds], rounds[-1].reference
    )
    tables[AGAINST_PRESENT] = contest.groups
    if choices := {round_.label: round_.choice for round_ in rounds if round_.choice}:
        frames = {label: choice.frame for label, choice in choices.items()}
        tables["parts"] = pd.concat(frames, names=["holdout"]).reset_index(0).reset_index(drop=True)
    label = " to ".join(dict.fromkeys([rounds[0].label, rounds[-1].label]))
    rows, method = pooled[FLAT]["rows"], rounds[0].fits["poisson"].method
    summary_notes = [
        _finding(frame, best, label),
        f"{counted(int(rows.sum()), 'row')} scored, with {method} fits to earlier ones.",
        contest.note(),
        *(f"Before {label}: {choice.note}" for label, choice in choices.items()),
        *notes,
        summary_of(reconciliation),
    ]
    warnings = warnings + [text for round_ in rounds for text in round_.warnings]
    drifts = {round_.label: excess for round_ in rounds if (excess := _drift(round_))}
    cost_drifts = {round_.label: excess for round_ in rounds if (excess := _cost_drift(round_))}
    warnings += [
        f"{subject} in {period} {verb} {abs(excess):.0%} {'above' if excess > 0 else 'below'} what "
        "the earlier periods predict, by the chosen model. Its level can miss by as much again."
        for subject, verb, misses in (("Claims", "were", drifts), ("The cost", "was", cost_drifts))
        for period, excess in misses.items()
    ]
    return Backtest(
        f"Backtest on {label}",
        frame,
        tables,
        summary_notes,
        list(dict.fromkeys(warnings)),
        best=best["model"],
        chosen=chosen,
        fits=rounds[-1].fits,
        label=label,
        drifts=drifts,
        cost_drifts=cost_drifts,
        expected_claims=float(rows @ pooled[FLAT]["predicted"]),
        tested=rounds[-1].tested,
        contest=contest,
    )


def _over_periods(rows: pd.DataFrame) -> dict[str, float]:
    """Return the mean of each score over the periods, or NaN if any period lacks it."""
    labels = ["holdout", "model", "chosen", "size_family", "large_loss"]
    means = rows.drop(columns=labels, errors="ignore").mean(skipna=False).to_dict()
    return means | {"deviance_se": float(np.linalg.norm(rows["deviance_se"])) / len(rows)}


def _finding(frame: pd.DataFrame, best: pd.Series, label: str) -> str:
    reference = frame[frame["model"].isin([FLAT, AS_GIVEN, TARIFF_MODEL])].iloc[-1]
    chosen = frame[frame["chosen"]].iloc[0]
    among = " of the single models" if chosen["deviance"] < best["deviance"] else ""
    text = (
        f"On {label}, {best['model']} predicts best{among}: deviance {best['deviance']:.5f}, "
        f"against {reference['deviance']:.5f} for the {reference['model']} rate. Its actual "
        f"claims are {best['actual_to_expected']:.1%} of those it expected. "
    )
    if chosen["model"] == best["model"]:
        text += "It is also the one chosen beforehand."
    else:
        text += f"Chosen beforehand: {chosen['model']}, with {chosen['deviance']:.5f}."
    if "cost_deviance" in frame:
        deviance, flat = (format_number(chosen[n]) for n in ("cost_deviance", "flat_cost_deviance"))
        text += (
            f" That model's cost deviance is {deviance}, against {flat} with one mean claim for "
            f"all, and the cost was {chosen['cost_actual_to_expected']:.1%} of what it expected."
        )
    return text


def _drift(held: Round) -> float:
    """Return the relative excess of actual over predicted claims; 0 if small or within chance."""
    rows = held.predictions[held.chosen]
    excess = rows["rows"] @ rows["claims"] / (rows["rows"] @ rows["predicted"]) - 1
    return _if_clear(excess, _counting_error(held))


def _cost_drift(held: Round) -> float:
    """Return the relative excess of actual over predicted cost; 0 if small or within chance."""
    if held.sizes is None:
        return 0.0
    rows, earlier = held.predictions[held.chosen], CostedBook(held.tested, held.sizes)
    expected = rows["rows"] @ rows["predicted_cost"]
    # A period without a large loss looks steadier than it is, so the earlier ones speak for it too.
    claims_ratio = held.tested.portfolio.claims / (rows["rows"] @ rows["predicted"])
    misses = rows["cost"] - rows["claims"] * rows["predicted_cost"] / rows["predicted"]
    size_variance = earlier.mean_claim_error**2 + max(
        rows["rows"] @ misses**2 / expected**2, earlier.mean_claim_error**2 * claims_ratio
    )
    error = np.sqrt(_counting_error(held) ** 2 + size_variance)
    return _if_clear(rows["rows"] @ rows["cost"] / expected - 1, error)


def _counting_error(held: Round) -> float:
    """Return the relative standard error of actual over predicted claims.

    It includes the error of the predicted level, which was estimated from the earlier claims.
    """
    rows = held.predictions[held.chosen]
    expected, earlier = rows["rows"] @ rows["predicted"], held.tested.portfolio.claims
    return float(np.sqrt(1 / (expected + 1) + 1 / (earlier + 1)))


def _if_clear(excess: float, error: float) -> float:
    return float(excess) if abs(excess) > max(MATERIAL, _CLEAR_ERRORS * error) else 0.0
