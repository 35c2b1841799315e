"""Whether the latest years may lack claims that are not yet reported, or not yet paid.

The data cannot tell such years from a real fall, so only the user can settle the question.
"""

from collections.abc import Iterable

from bayesbm.checks.misses import MATERIAL, Finding
from bayesbm.checks.yearly_levels import Change, YearlyLevels
from bayesbm.portfolio.development import ALL, PAID, REPORTED, Shares
from bayesbm.portfolio.portfolio import Portfolio

FULLY_REPORTED, FULLY_PAID = "years reported", "years paid"
_CHECKS = {REPORTED: FULLY_REPORTED, PAID: FULLY_PAID}
_SUBJECTS = {REPORTED: "The claim frequency", PAID: "The mean claim"}


class Completeness(Finding):
    """A finding on incomplete years that the report must show, whether it passed or failed.

    It records evidence that the latest years are incomplete, or the user's statement about them.
    """


def completeness(option: str, portfolio: Portfolio, measures: Iterable[YearlyLevels]) -> Finding:
    """Return the finding on whether the latest years are fully reported, or fully paid.

    `option` is "reported" or "paid". Unless the user gave that option, the check fails if any of
    the `measures` falls in the latest years, or if a listing's delays imply unreported claims.
    """
    check, stated = _CHECKS[option], portfolio.origin["options"].get(option)
    measures = [levels.without_stragglers() for levels in measures]
    levels, fall = next(
        ((levels, fall) for levels in measures if (fall := levels.latest_fall())), (None, None)
    )
    fall_text = _in_words(option, portfolio, levels, fall) if levels and fall else ""
    if stated:
        return Completeness(check, True, _as_stated(option, stated, fall_text))
    estimate = portfolio.origin.get("reported_by_delays") if option == REPORTED else None
    if estimate and _least_share(estimate) < 1 - MATERIAL:
        detail = (
            f"{fall_text} The delays in the listing show that claims are still to be reported. "
            f"To allow for them, give --{option} {estimate}."
        )
        return Completeness(check, False, detail.strip())
    if levels and fall:
        label = portfolio.calendar.label
        shares = levels.shares_behind_fall().items()
        listed = ",".join(f"{label(year)}={max(share, 0.01):.0%}" for year, share in shares)
        detail = (
            f"{fall_text} Is {label(levels.years[-1])} fully {option}? The data cannot tell that "
            f"from a real fall. If it is, give --{option} {ALL}. If not, give your own estimate of "
            f"each year's share; the whole fall would be explained by --{option} {listed}."
        )
        return Completeness(check, False, detail)
    if not measures:
        return Finding(check, None, f"It needs several years, and {portfolio.why_not_yearly()}.")
    detail = f"{_SUBJECTS[option]} shows no clear fall of over {MATERIAL:.0%} in the latest years."
    return Finding(check, True, detail)


def _least_share(text: str) -> float:
    shares = Shares.parse(REPORTED, text)
    return min([shares.overall, *shares.by_year.values()])


def _in_words(option: str, portfolio: Portfolio, levels: YearlyLevels, fall: Change) -> str:
    label = portfolio.calendar.label
    earlier = " to ".join(dict.fromkeys(map(label, (fall.first_year, fall.reference_year))))
    return (
        f"{_SUBJECTS[option]} was {-fall.size:.0%} lower in {label(levels.years[-1])} than in "
        f"{earlier}."
    )


def _as_stated(option: str, stated: str, fall_text: str) -> str:
    if Shares.parse(option, stated).is_complete:
        said = f"You said that every year is fully {option}"
        return f"{fall_text} {said}, so that fall is taken as real." if fall_text else f"{said}."
    said = f"The premiums allow for the shares {option} that you gave: {stated}."
    return f"{said} That leaves a fall, which is taken as real. {fall_text}" if fall_text else said
