"""The class of priors that a user asks for, before it is laid around any base prior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields

from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.families.base import Family
from bayesbm.principles.premium_rule import PremiumRule
from bayesbm.principles.principles import Balanced
from bayesbm.principles.risk import Function
from bayesbm.sensitivity.atoms import mode_of
from bayesbm.sensitivity.band import DistortedBand, require_order
from bayesbm.sensitivity.conditions import GivenCondition
from bayesbm.sensitivity.contamination import Contamination
from bayesbm.sensitivity.distortions import DEFAULT_TOLERANCE, as_distortion, calibrate, shift_of
from bayesbm.sensitivity.prior_class import PriorClass


@dataclass(frozen=True)
class ClassChoice(ABC):
    """A class of priors as the user asked for it. A subclass's fields are its options."""

    @property
    def has_no_width(self) -> bool:
        """Whether this is the distorted band, with none of the options that set its width."""
        return False

    @abstractmethod
    def around(self, centre: Family, rule: PremiumRule) -> PriorClass: ...


@dataclass(frozen=True)
class _Distorted(ClassChoice):
    concave: float | Function | None = None
    convex: float | Function | None = None
    tolerance: float | str | None = None

    @property
    def has_no_width(self) -> bool:
        return self == _Distorted()

    def around(self, centre: Family, rule: PremiumRule) -> PriorClass:
        require_order(rule, centre)
        if self.concave is None and self.convex is None:
            tolerance = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
            return DistortedBand(rule, *calibrate(centre, rule, tolerance))
        if self.concave is None or self.convex is None or self.tolerance is not None:
            raise InputError("Give both the concave and the convex distortion, or a tolerance.")
        ends = as_distortion(self.concave, True), as_distortion(self.convex, False)
        return DistortedBand(rule, *ends)


@dataclass(frozen=True)
class _AnyPrior(ClassChoice):
    epsilon: float = 0.1
    tolerance: float | str = "10%"

    def __post_init__(self) -> None:
        if not 0 <= self.epsilon < 1:
            raise InputError(f"epsilon must be at least 0 and below 1, not {self.epsilon}.")
        if not shift_of(self.tolerance, 1.0) > 0:
            raise InputError(f"The tolerance must be positive, not {self.tolerance}.")

    def around(self, centre: Family, rule: PremiumRule) -> PriorClass:
        return Contamination(rule, self.epsilon, self.tolerance, centre, None)


@dataclass(frozen=True)
class _Unimodal(_AnyPrior):
    mode: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("mode", self.mode or 0, 0, 1e15)

    def around(self, centre: Family, rule: PremiumRule) -> PriorClass:
        mode = mode_of(centre) if self.mode is None else self.mode
        return Contamination(rule, self.epsilon, self.tolerance, centre, mode)


@dataclass(frozen=True)
class _Moments(_Unimodal):
    conditions: str | Sequence[GivenCondition] = ()
    unimodal: bool = False

    def around(self, centre: Family, rule: PremiumRule) -> PriorClass:
        from bayesbm.sensitivity.moment_class import MomentClass  # its solver is slow to import

        conditions = (
            self.conditions.split(",") if isinstance(self.conditions, str) else self.conditions
        )
        if not conditions and not isinstance(rule.collective, Balanced):
            conditions = ["mean", "variance"]
        unimodal = self.unimodal or self.mode is not None
        return MomentClass(rule, self.epsilon, self.tolerance, conditions, unimodal, self.mode)


_CHOICES: dict[str, type[ClassChoice]] = {
    "distorted": _Distorted,
    "contamination": _AnyPrior,
    "unimodal": _Unimodal,
    "moments": _Moments,
}


def choose_class(name: str, **options: object) -> ClassChoice:
    """Return the named class with its options. An option that is None counts as not given."""
    check_choice("class of priors", name, _CHOICES)
    set_options = {key: value for key, value in options.items() if value is not None}
    if unused := sorted(set_options.keys() - {field.name for field in fields(_CHOICES[name])}):
        raise InputError(f'The class "{name}" does not take {" or ".join(unused)}.')
    return _CHOICES[name](**set_options)
