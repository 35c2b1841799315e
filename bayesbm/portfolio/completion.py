"""The shares reported and paid, applied to the rows of an open book."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bayesbm.errors import InputError
from bayesbm.idle_options import idle
from bayesbm.portfolio.checks import LEAST_EXPOSURE
from bayesbm.portfolio.development import ALL, PAID, REPORTED, Shares
from bayesbm.portfolio.spells import Spells
from bayesbm.portfolio.years import Calendar

UNPAID = "not yet paid, and added by --paid"


@dataclass
class Completion:
    """The adjustment of a book's rows for claims that are not yet reported or paid.

    A row's claims count as those of `exposure * reported` years. Its amounts are divided by the
    share paid.
    """

    spells: Spells
    calendar: Calendar
    # The book's first and last period.
    span: tuple[float, float]
    shares: dict[str, Shares] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, spells: Spells, calendar: Calendar, span: tuple[float, float]) -> Self:
        completion = cls(spells, calendar, span)
        for option in (REPORTED, PAID):
            text = completion._given(option) or completion._carried_over(option)
            completion.shares[option] = shares = Shares.parse(option, text)
            if not shares.is_complete:
                completion.notes.append(f"The shares {option} are taken as {text}.")
        return completion

    def _given(self, option: str) -> str | None:
        options, name = self.spells.options, self.spells.sheet.name
        text = getattr(options, option)
        if text is None or text == options.fitted.options.get(option):
            return text if self._has_years_for(Shares.parse(option, text)) else None
        if option == PAID and "amount" not in self.spells.roles:
            self.warnings += idle(f"as no amounts are read from {name}", paid=True)
            return None
        shares, (first, last) = Shares.parse(option, text), self._years
        labels = " to ".join(dict.fromkeys(map(self.calendar.label, (first, last))))
        if shares.by_year and "period" not in self.spells.roles:
            raise InputError(
                f"--{option} names years, and {name} has none. Give --period, or one share for all "
                f"rows, as in --{option} 90%."
            )
        if not self._has_years_for(shares):
            raise InputError(
                f"{name} has the years {labels}, so each share needs its year, as in "
                f"--{option} {self.calendar.label(last)}={text}."
            )
        if outside := [year for year in shares.by_year if not first <= year <= last]:
            raise InputError(
                f"--{option} names {self.calendar.label(outside[0])}, and {name} has only {labels}."
            )
        return text

    @property
    def _years(self) -> list[int]:
        return self.calendar.years(np.array(self.span)).tolist()

    def _has_years_for(self, shares: Shares) -> bool:
        """Whether these shares can be matched to the rows."""
        if shares.by_year:
            return "period" in self.spells.roles
        return shares.is_complete or len(set(self._years)) == 1

    def _carried_over(self, option: str) -> str | None:
        """Return the shares that the fit used, if they also apply to this book.

        They hold for the fit's own data. In a later extract those years have developed.
        """
        spells, fitted = self.spells, self.spells.options.fitted
        text = str(fitted.options.get(option) or ALL)
        shares = Shares.parse(option, text)
        if shares.is_complete or (option == PAID and "amount" not in spells.roles):
            return None
        last_fitted = max([fitted.last_year, *shares.by_year])
        is_later = "period" in spells.roles and spells.sheet.database.exists(
            f"FROM {spells.view} WHERE NOT outside AND exposure >= {LEAST_EXPOSURE} "
            f"AND {self.calendar.year_sql} > {last_fitted}"
        )
        if self._has_years_for(shares) and not is_later:
            return text
        self.warnings.append(
            f"The fit took the shares {option} as {text}. {spells.sheet.name} "
            f"{'runs later' if is_later else 'has other periods'}, so its years are taken as "
            f"complete. Give its own shares with --{option}, or --{option} {ALL}."
        )
        return None

    def _sql(self, option: str) -> str:
        return self.shares[option].sql(self.calendar.year_sql)

    @property
    def columns(self) -> str:
        """The columns `reported`, `amount` and `sizes` of a spell, as SQL."""
        amount, sizes, paid = "coalesce(amount, 0)", "sizes", self._sql(PAID)
        if not self.shares[PAID].is_complete:
            amount += f" / ({paid})"
            listed = f"{{'claims': one.claims, 'amount': one.amount / ({paid})}}"
            sizes = f"list_transform(sizes, lambda one: {listed})"
        return f"{self._sql(REPORTED)} AS reported, {amount} AS amount, {sizes} AS sizes"

    @property
    def unpaid(self) -> str | None:
        """SQL for the unpaid part of a row's grossed-up `amount`, or None if all is paid."""
        return None if self.shares[PAID].is_complete else f"amount * (1 - ({self._sql(PAID)}))"
