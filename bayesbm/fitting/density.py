"""A response's posterior density on a portfolio. The methods and checks of one fit share it."""

import copy
from functools import cached_property
from typing import Self

from threadpoolctl import threadpool_limits

from bayesbm.fitting.condensing import Condensed, condense
from bayesbm.model.learning import learn
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.likelihoods.counts import CountLikelihood
from bayesbm.model.optimise import Optimum, posterior_mode
from bayesbm.model.response import Response
from bayesbm.numerics import Array
from bayesbm.portfolio.portfolio import Portfolio


class PosteriorDensity:
    """The posterior density of a response's parameters, given a portfolio.

    The likelihood, the mode and the condensed likelihood are each found once, when needed.
    """

    def __init__(
        self, response: Response, portfolio: Portfolio, start: Array | None = None
    ) -> None:
        """Keep the response and the portfolio. `start` is a vector near the mode, if known."""
        self.response, self.portfolio, self.start = response, portfolio, start

    @classmethod
    def learnt(cls, response: Response, portfolio: Portfolio, start: Array | None = None) -> Self:
        """Return the density of a new response, after learning its shrinkage and its next level."""
        with threadpool_limits(1, "blas"):
            likelihood, mode = learn(response.risk.likelihood(response, portfolio), start)
        density = cls.of(likelihood, portfolio, mode.vector if mode else start)
        if mode:
            density.mode = mode
        return density

    @classmethod
    def of(cls, likelihood: Likelihood, portfolio: Portfolio, start: Array | None = None) -> Self:
        density = cls(likelihood.response, portfolio, start)
        density.likelihood = likelihood
        return density

    def for_response(self, response: Response) -> Self:
        """Return this density for a response that differs only in how it sets prices."""
        density = copy.copy(self)
        density.response, density.likelihood = response, self.likelihood.for_response(response)
        return density

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.response.risk.likelihood(self.response, self.portfolio)

    @property
    def of_counts(self) -> CountLikelihood:
        """The likelihood of a response that is known to be a frequency."""
        assert isinstance(self.likelihood, CountLikelihood)
        return self.likelihood

    @cached_property
    def mode(self) -> Optimum:
        return posterior_mode(self.likelihood, start=self.start)

    @cached_property
    def condensed(self) -> Condensed:
        return condense(self.likelihood, self.portfolio, self.mode)

    @property
    def cheap_likelihood(self) -> Likelihood:
        """The condensed likelihood. Near the mode it differs from `likelihood` by a constant."""
        return self.condensed.likelihood
