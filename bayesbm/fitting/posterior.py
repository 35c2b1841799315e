"""What the methods and the checks of one fit share, each part found once."""

from functools import cached_property
from typing import Self

from threadpoolctl import threadpool_limits

from bayesbm.fitting.condensing import Condensed, condense
from bayesbm.model.learning import learn
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.size_likelihood import AnyLikelihood, SizeLikelihood, likelihood_of
from bayesbm.model.structure import Structure
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio


class Posterior:
    def __init__(self, structure: Structure, portfolio: Portfolio) -> None:
        self.structure, self.portfolio = structure, portfolio
        # Near the mode, if that is known.
        self.start: Array | None = None

    @classmethod
    def learnt(cls, structure: Structure, portfolio: Portfolio, start: Array | None = None) -> Self:
        """Of a new structure, whose shrinkage and next level are yet to be learnt."""
        posterior = cls(structure, portfolio)
        posterior.start = start
        with threadpool_limits(1, "blas"):
            mode = learn(posterior.likelihood, start)
        if mode:
            posterior.structure, posterior.start = posterior.likelihood.structure, mode.vector
            posterior.mode = mode
        return posterior

    @cached_property
    def likelihood(self) -> AnyLikelihood:
        return likelihood_of(self.structure, self.portfolio)

    @property
    def by_history(self) -> Likelihood:
        """The likelihood of a hierarchy, which sees a policy through its totals."""
        assert isinstance(self.likelihood, Likelihood)
        return self.likelihood

    @cached_property
    def mode(self) -> Optimum:
        return posterior_mode(self.likelihood, start=self.start)

    @cached_property
    def condensed(self) -> Condensed:
        if isinstance(self.likelihood, SizeLikelihood) or self.structure.is_timed:
            return Condensed.unchanged(self.likelihood)
        return condense(self.likelihood, self.portfolio, self.mode)

    @property
    def cheap_likelihood(self) -> AnyLikelihood:
        """It differs from the likelihood by a constant, wherever the posterior has its mass."""
        return self.condensed.likelihood
