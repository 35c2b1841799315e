"""What a user can say about claim costs, parsed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError, check_range, to_number, to_share, unknown
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.model.cost_basis import Basis, check_years, year_of
from bayesbm.model.likelihoods.sizes import PERSISTENCE
from bayesbm.model.names import ModelName
from bayesbm.model.observations import records_with_amounts
from bayesbm.model.terms.rating_term import COEFFICIENT
from bayesbm.portfolio.portfolio import Portfolio

PAPERS_SIZES = "exponential-invgamma"
AUTO, NO_CAP = "auto", "none"
SEVERITY_PREFIX = "severity_"


def is_size_family(name: str) -> bool:
    """Return whether this names a model of claim sizes. A size law's parts are checked too."""
    base = name.partition("+")[0].strip().lower()
    return (
        ModelName.parse(name).is_size_law
        if base in SIZE_LAWS
        else name.strip().lower() == PAPERS_SIZES
    )


def refuse_next_level(size_family: str, next_level: float | str | None) -> None:
    if next_level is not None:
        raise InputError(f"--next-level is of claim counts, and {size_family} is a size family.")


@dataclass(frozen=True)
class SizeOptions:
    """The options for claim costs. The data decide a family or a cap that is None."""

    family: str | None = None
    cap: float | None = None
    deductible: float = 0.0
    threshold: float = 0.0
    inflation: float = 0.0
    money_year: int | None = None
    priors: Mapping[str, str] = field(default_factory=dict)
    # Whether the user gave a cap, or asked for the data to choose one.
    is_cap_named: bool = field(default=False, compare=False)

    @classmethod
    def of(
        cls,
        size_family: str | None = None,
        large_loss: float | str | None = None,
        deductible: float | None = None,
        threshold: float | None = None,
        inflation: float | str | None = None,
        money_year: int | None = None,
    ) -> "SizeOptions":
        family = (size_family or AUTO).strip().lower()
        if family != AUTO and not is_size_family(family):
            raise unknown("size family", family, [AUTO, *SIZE_LAWS, PAPERS_SIZES])
        options = cls(
            None if family == AUTO else family,
            _cap(large_loss),
            to_number(deductible or 0, "--deductible"),
            to_number(threshold or 0, "--threshold"),
            _rate(inflation or 0),
            money_year,
            is_cap_named=large_loss is not None,
        )
        options._check()
        return options

    def _check(self) -> None:
        check_range("--deductible", self.deductible, 0, limits.AMOUNT)
        check_range("--threshold", self.threshold, 0, limits.AMOUNT)
        if self.deductible and self.threshold:
            raise InputError("Give --deductible or --threshold, not both.")
        if self.cap is not None and self.cap <= self.threshold:
            raise InputError(f"--large-loss must be above {self.threshold:,g}, not {self.cap:,g}.")
        if self.money_year is not None and not self.inflation:
            raise InputError("--money-year needs an --inflation.")
        changes = (
            self.deductible or self.threshold or self.inflation or np.isfinite(self.cap or np.inf)
        )
        if self.family == PAPERS_SIZES and changes:
            raise InputError(
                f"{PAPERS_SIZES} takes the amounts as they are, with no cap, deductible, threshold "
                f"or inflation. For those, use {' or '.join(SIZE_LAWS)}."
            )

    def refuse_unused(self) -> None:
        if self != SizeOptions():
            raise InputError(
                "An option for claim costs was given, but no claim sizes are being fitted. "
                "Give --severity, and name the amounts with --amount."
            )

    def alone(self, family: str, priors: Mapping[str, str]) -> "SizeOptions":
        """Return the options for a size family that is fitted alone. By default it has no cap."""
        if self.family:
            raise InputError(f"{family} is a size family itself, so it takes no --size-family.")
        cap = self.cap if self.is_cap_named else np.inf
        options = replace(self, family=family.strip().lower(), cap=cap, priors=priors)
        options._check()
        return options

    def with_priors(
        self, priors: Mapping[str, str], severity: bool
    ) -> tuple[dict[str, str], "SizeOptions"]:
        """Return the priors of the counts, and these options with the priors of the sizes."""
        if not severity:
            self.refuse_unused()
            return dict(priors), self
        counts = {
            name: text for name, text in priors.items() if not name.startswith(SEVERITY_PREFIX)
        }
        sizes = {
            name.removeprefix(SEVERITY_PREFIX): priors[name]
            for name in priors
            if name not in counts
        }
        # Only the papers' model has a dispersion, so a prior for that asks for it.
        family = self.family or (PAPERS_SIZES if "dispersion" in sizes else None)
        known = [
            *(name for law in SIZE_LAWS.values() for name in law.hyperpriors),
            PERSISTENCE,
            COEFFICIENT.name,
        ]
        if family is None and (others := [name for name in sizes if name not in known]):
            raise unknown("parameter of the claim sizes", others[0], dict.fromkeys(known))
        options = replace(self, family=family, priors=sizes)
        options._check()
        return counts, options

    def basis(self, portfolio: Portfolio) -> Basis:
        """Return the deductible, threshold and inflation for this portfolio, with no cap yet."""
        events, name = records_with_amounts(portfolio).events, portfolio.origin["name"]
        paid = events[(events["amount"] > 0) & (events["claims"] > 0)]
        least = (paid["amount"] / paid["claims"])[paid["claims"] == 1].min()
        if least < self.threshold * (1 - 1e-9):
            raise InputError(
                f"{name} has a claim of {least:,g}, below the --threshold of {self.threshold:,g}. "
                "If the insurer pays only what lies above that amount, give it as --deductible."
            )
        basis = Basis(deductible=self.deductible, threshold=self.threshold)
        if not self.inflation:
            return basis
        if "period" not in portfolio.origin["roles"]:
            raise InputError(f"--inflation needs the year of each row of {name}: give --period.")
        portfolio.require_years("--inflation")
        start = portfolio.calendar.year_start
        years = year_of(events["period"].to_numpy(), start)
        year = int(years.max()) if self.money_year is None else self.money_year
        check_years(years, year)
        return replace(basis, inflation=self.inflation, money_year=year, year_start=start)


def _cap(large_loss: float | str | None) -> float | None:
    word = str(large_loss).strip().lower()
    if large_loss is None or word == AUTO:
        return None
    return np.inf if word == NO_CAP else to_number(large_loss, "--large-loss")


def _rate(inflation: float | str) -> float:
    rate = to_share(inflation, "--inflation")
    if not -0.5 <= rate < 1:
        raise InputError(
            f"--inflation must be from -50% to below 100% a year, as 0.03 or 3%, not {inflation}."
        )
    return rate
