"""What the methods and the checks of one fit share, each part found once."""

from functools import cached_property

from bayesbm.fitting.condensing import Condensed, condense
from bayesbm.fitting.optimise import Optimum, posterior_mode
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.structure import Structure
from bayesbm.portfolio.portfolio import Portfolio


class Posterior:
    def __init__(self, structure: Structure, portfolio: Portfolio) -> None:
        self.structure, self.portfolio = structure, portfolio

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.structure, self.portfolio)

    @cached_property
    def mode(self) -> Optimum:
        return posterior_mode(self.likelihood)

    @cached_property
    def condensed(self) -> Condensed:
        return condense(self.likelihood, self.portfolio, self.mode)

    @property
    def cheap_likelihood(self) -> Likelihood:
        """It differs from the likelihood by a constant, wherever the posterior has its mass."""
        return self.condensed.likelihood
