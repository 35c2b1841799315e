"""The interface that every hierarchy implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import fields
from typing import ClassVar, Self

import numpy as np

from bayesbm import limits
from bayesbm.errors import InputError
from bayesbm.families.history import NEWCOMER, History
from bayesbm.families.outcomes import ALWAYS, Condition, Outcome
from bayesbm.numerics import DIFFERENCE_STEP, Array, Real, Tensor

FAMILIES: dict[str, type["Family"]] = {}
# Variants such as poisson-gamma+ageing, whose belief is not the prior times a likelihood of totals.
VARIANTS: dict[str, type["Family"]] = {}
DISPERSION_PRIOR = "lognormal:-0.7,2.5"
# A sum over claim counts takes every count below this, and ever wider steps beyond it.
_EXACT_COUNTS = 200


class Family(ABC):
    """A belief about one policyholder's risk, and the law of their claims given that risk.

    Subclasses are dataclasses whose fields are the parameters: numbers, or columns of draws.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    # What is fitted, with its default prior: first the level of the risk, then its spread.
    # A family without any is for fixed priors only.
    hyperpriors: ClassVar[dict[str, str]] = {}
    # Parameters that may be negative. The rest are positive, and are fitted as logarithms.
    signed: ClassVar[tuple[str, ...]] = ()
    takes_factors: ClassVar[bool] = False
    # Set for a family that defines `kernel_graph` itself. An inherited one may be of another law.
    has_graph: ClassVar[bool] = False
    outcome: Outcome

    def __init_subclass__(cls) -> None:
        cls.has_graph = "kernel_graph" in vars(cls)
        if "name" in vars(cls):
            (VARIANTS if cls.name.endswith("+ageing") else FAMILIES)[cls.name] = cls

    def __post_init__(self) -> None:
        for name, supplied in self.parameters().items():
            try:
                value = np.asarray(supplied, dtype=float)
            except (TypeError, ValueError):
                value = np.asarray(np.nan)
            signed = name in self.signed
            if not (np.isfinite(value) & (signed | (value > 0))).all():
                kind = "number" if signed else "positive number"
                raise InputError(f"{self.name}: {name} must be a {kind}, not {supplied}.")
            setattr(self, name, value.reshape(-1, 1) if value.ndim else value[()])

    @classmethod
    def unchecked(cls, **parameters: Real) -> Self:
        """Return a model without checking its parameters.

        Optimisers and samplers use it, as they need speed and may step out of range.
        """
        model = object.__new__(cls)
        vars(model).update(parameters)
        return model

    # Families that were modelled on those of release 1.0.0 call it by this name.
    _unchecked = unchecked

    def parameters(self) -> dict[str, Real]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    @property
    def rows(self) -> int:
        return max(np.size(value) for value in self.parameters().values())

    def take(self, index: Array | slice | list[int]) -> Self:
        """Return the model with only the selected rows of its parameters."""
        picked = {
            name: np.asarray(value)[index].reshape(-1, 1) if np.size(value) > 1 else value
            for name, value in self.parameters().items()
        }
        return self.unchecked(**picked)

    def describe(self) -> str:
        values = ", ".join(f"{k} {np.mean(v):.6g}" for k, v in self.parameters().items())
        return f"{self.title} ({values})"

    @classmethod
    def from_hyper(cls, **hyper: Real) -> Self:
        """Return the model at these values of the fitted parameters, named as in `hyperpriors`."""
        return cls.unchecked(**hyper)

    def to_hyper(self) -> dict[str, Real]:
        """Return the fitted parameters of this model. It is the inverse of `from_hyper`."""
        return self.parameters()

    @classmethod
    def hyper_from_moments(cls, mean: Real, dispersion: Real) -> dict[str, Real]:
        """Return the fitted parameters of a risk with this mean and dispersion.

        The dispersion is the variance over the squared mean.
        """
        raise InputError(f"A mean and a variance do not determine a {cls.title} model.")

    @abstractmethod
    def log_kernel(self, history: History) -> Array:
        """Return the log marginal likelihood of the history, without its parameter-free constant.

        The result broadcasts to (draw, history).
        """

    def log_marginal(self, history: History) -> Array:
        return self.log_kernel(history) + self.outcome.log_constant(history)

    @classmethod
    def scores(cls, hyper: dict[str, Real], history: History) -> tuple[Array, list[Array]]:
        """Return the log kernel, and its derivative in each fitted coordinate.

        Override it only for speed. Optimisers use it, as they must not wait for PyTensor to load.
        """
        return differentiate(cls, hyper, lambda model: model.log_kernel(history))

    # For PyMC. The parameters and the history are then tensors that broadcast.

    def kernel_graph(self, history: History) -> Tensor:
        """Return `log_kernel` as a PyTensor graph.

        If a family defines it, its `sample` must accept one row of parameters for each risk drawn.
        """
        raise NotImplementedError

    def risk_variable(self, dims: str) -> Tensor:
        """Add each policyholder's risk to the PyMC model that is being built, and return it."""
        raise InputError(f"{self.title} has no PyMC distribution for the risk itself.")

    @abstractmethod
    def moment(self, order: int, history: History) -> Array:
        """Return the first or second moment of the risk given the history, where it is finite."""

    def prior_mean(self) -> Array:
        finite, _ = self.moment_condition(1, NEWCOMER)
        with np.errstate(all="ignore"):
            return np.where(finite, self.moment(1, NEWCOMER), np.nan)

    def moment_condition(self, order: float, history: History) -> Condition:
        return ALWAYS

    def mgf_condition(self, c: Real, history: History) -> Condition:
        return ALWAYS

    # Closed forms given the history. Where one returns None, quadrature takes over.

    def log_mgf(self, c: Real, history: History) -> Array | None:
        return None

    def tilted_mean(self, c: Real, history: History) -> Array | None:
        return None

    def linex1(self, c: Real, history: History) -> Array | None:
        return None

    def credibility(self, years: Array) -> Array | None:
        """Return the weight of the policy's own experience, if the net premium is linear in it."""
        return None

    def log_tails(self, log_risk: Array) -> tuple[Array, Array] | None:
        """Return the prior's log probabilities below and above each log risk, if in closed form."""
        return None

    def exponential_rate(self) -> float | None:
        """Return the rate if this is one exponential prior on a Poisson mean, or else None."""
        return None

    def atoms(self) -> tuple[Array, Array] | None:
        """Return a discrete prior's risks and weights along the last axis, or else None."""
        return None

    def log_density(self, log_risk: Array) -> Array:
        """Return the prior log density of the log risk."""
        raise InputError(f"A {self.title} model has no density.")

    def locate(self) -> tuple[Real, Real]:
        """Return a rough centre and spread of the log risk, by which grids are placed."""
        return np.log(self.prior_mean()), 1.0

    def at_mean(self, mean: float) -> "Family":
        """Return the same relative risks around another mean, for a family that takes factors."""
        level, *_ = hyper = self.to_hyper()
        return self.from_hyper(**hyper | {level: mean + 0 * hyper[level]})

    # How the risk moves through time. The defaults are those of a risk that never changes.

    # What a reader of a table by years and claims must know about the timing of claims.
    timing_notes: ClassVar[tuple[str, ...]] = ()

    @property
    def autocorrelation(self) -> Array:
        """The correlation of a policy's risk in one year with that in the next, for each row."""
        return np.ones(self.rows)

    def lasting(self) -> "Family":
        """Return the same prior, for a risk that never changes."""
        return self

    def lasting_equivalent(self, history: History) -> History:
        """Return the history that gives `lasting()` the belief that `history` gives here."""
        return history

    def updated(self, history: History) -> "Family | None":
        """Return the belief after `history` as a `Family`, or None to use Bayes' rule.

        Only a family whose belief is not the prior times the likelihood returns one, as under
        ageing.
        """
        return None

    def one_claim_histories(self, years: int) -> History | None:
        """Return a clean history of so many years, and then one for each age of a single claim.

        Return None if the age of a claim makes no difference.
        """
        return None

    def remaining_variance(self, years: Array) -> Array:
        """Return the variance of the risk given so many years of claim counts, on average.

        The model must have one row.
        """
        rate = np.ravel(self.prior_mean())[0]
        beyond = np.geomspace(_EXACT_COUNTS, limits.CLAIMS_PER_HISTORY, 150).round()
        counts = np.unique(np.r_[np.arange(_EXACT_COUNTS), beyond])
        if rate * years.max() < 1:
            counts = counts[:_EXACT_COUNTS]
        history = History.of(np.maximum(years, 1).repeat(len(counts)), np.tile(counts, len(years)))
        with np.errstate(all="ignore"):
            variances = self.moment(2, history) - self.moment(1, history) ** 2
            terms = np.nan_to_num(np.exp(self.log_marginal(history)) * variances)
        posterior = terms.reshape(len(years), -1) @ np.gradient(counts)
        prior = np.ravel(self.moment(2, NEWCOMER))[0] - rate**2
        return np.maximum(np.where(years > 0, posterior, prior), 0)

    def simulate(self, rng: np.random.Generator, exposure: Array, gaps: Array) -> Array:
        """Return risks and claim counts, shaped (2, policy, spell).

        `exposure` is shaped (policy, spell), and `gaps` has the years since each spell before.
        """
        risks = np.broadcast_to(self.sample(rng, len(exposure))[:, None], exposure.shape)
        return np.stack([risks, self.outcome.sample(rng, risks, exposure)])

    @property
    def largest_risk(self) -> float:
        return np.inf

    @abstractmethod
    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """Draw `size` risks from the prior, for a model with one row."""


def differentiate(
    family: type[Family], hyper: dict[str, Real], function: Callable[[Family], Array]
) -> tuple[Array, list[Array]]:
    """Return a function of the model, and its derivative in each fitted coordinate.

    The derivatives are central differences, from a single stacked evaluation.
    """
    stacked = {}
    for position, (name, value) in enumerate(hyper.items()):
        shift = np.zeros((2 * len(hyper) + 1, 1))
        shift[2 * position + 1], shift[2 * position + 2] = DIFFERENCE_STEP, -DIFFERENCE_STEP
        stacked[name] = value + shift if name in family.signed else value * np.exp(shift)
    values = function(family.from_hyper(**stacked))
    return values[0], list((values[1::2] - values[2::2]) / (2 * DIFFERENCE_STEP))
