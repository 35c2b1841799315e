"""The terms of the linear predictor, one file for each kind."""

from bayesbm.model.priors import Prior
from bayesbm.model.terms.base import Block
from bayesbm.model.terms.rating_term import RatingTerm

__all__ = ["Block", "Prior", "RatingTerm"]
