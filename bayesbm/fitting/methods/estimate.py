"""What a method of fitting is given, and what it returns."""

from dataclasses import dataclass, field

from bayesbm import limits
from bayesbm.errors import InputError, check_choice, check_range
from bayesbm.numerics import Array

NATIVE, PYMC = SAMPLERS = ("native", "pymc")
METHOD_NAMES = ("nuts", "laplace", "ml", "moments")
POINT_METHODS = ("ml", "moments")
# The method of a fit that was made from a user's own draws.
GIVEN = "draws"


@dataclass(frozen=True)
class Sampling:
    """The method of fitting and its settings. Every method gives `chains` × `draws` vectors."""

    method: str
    seed: int
    draws: int
    chains: int
    # The implementation of NUTS. None means the native one, and that the user named none.
    sampler: str | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHOD_NAMES)
        check_choice("sampler", self.sampler or NATIVE, SAMPLERS)
        check_range("seed", self.seed, 0, 2**63 - 1)
        check_range("chains", self.chains, 2 if self.method == "nuts" else 1, 64)
        check_range("draws", self.draws, 50, limits.DRAWS // self.chains)

    def refuse_priors(self, has_priors: bool) -> None:
        if has_priors and self.method == "moments":
            raise InputError("The method of moments uses no priors.")


@dataclass
class Estimate:
    # Shaped (chain, draw, coordinate). A point method puts its estimate first.
    vectors: Array
    # The sampler's statistics, each shaped (chain, draw).
    statistics: dict[str, Array] = field(default_factory=dict)
    # Figures of the method that the verdict quotes, such as a Pareto k-hat.
    facts: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    # A root of the estimate's covariance, for Wald intervals and standard errors.
    root_covariance: Array | None = None
    # Profile bounds for the rows of the parameter table, in place of Wald intervals.
    bounds: tuple[Array, Array] | None = None
    # A sentence that ends the verdict, if the draws were not made in the method's usual way.
    remark: str = ""
    warnings: list[str] = field(default_factory=list)
