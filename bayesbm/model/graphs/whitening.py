"""A PyMC model in the coordinates in which its posterior is nearly a standard normal."""

import pymc as pm
from pytensor.graph import graph_replace

from bayesbm.model.graphs.base import data
from bayesbm.model.optimise import Optimum
from bayesbm.model.response import Response


def whitened(model: pm.Model, response: Response, mode: Optimum, name: str) -> pm.Model:
    """Return a model with the same log density, as a function of one vector with this name.

    fitted vector = the mode + its whitening matrix @ that vector. The map is linear, so its
    Jacobian is a constant. PyMC samples a positive parameter as its log, as the fitted vector does.
    """
    with pm.Model() as result:
        point = pm.Flat(name, shape=len(mode.vector))
        vector = data("mode", mode.vector) + data("whitening", mode.whitening) @ point
        values = {
            model.rvs_to_values[model[parameter]]: vector[place]
            for parameter, place in response.places.items()
        }
        pm.Potential("log_posterior", graph_replace(model.logp(), values))
    return result
