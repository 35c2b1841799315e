"""What a method of fitting is asked, and what it answers."""

from dataclasses import dataclass, field

from bayesbm.fitting.posterior import Posterior
from bayesbm.numerics import Array


@dataclass(frozen=True)
class Request:
    posterior: Posterior
    draws: int
    chains: int
    seed: int


@dataclass
class Estimate:
    """`vectors` is shaped (chain, draw, coordinate). A point method puts its point first."""

    vectors: Array
    statistics: dict[str, Array] = field(default_factory=dict)
    facts: dict[str, float] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    # For Wald intervals and standard errors.
    root_covariance: Array | None = None
    # Profile bounds for the rows of the parameter table, in place of those.
    bounds: tuple[Array, Array] | None = None
    # Ends the verdict: how the intervals were found, if not in the method's usual way.
    remark: str = ""
    warnings: list[str] = field(default_factory=list)
