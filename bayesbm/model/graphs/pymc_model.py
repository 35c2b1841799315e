"""The PyMC model of a response and its observations."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable as Tensor
from scipy import sparse

from bayesbm import limits
from bayesbm.model.graphs.base import POLICY, SEGMENT, Hyper, data
from bayesbm.model.likelihoods.base import Likelihood
from bayesbm.model.policies import Policies
from bayesbm.model.priors import LAWS
from bayesbm.model.response import Response
from bayesbm.model.terms.rating_term import COEFFICIENT


def pymc_model(policies: Policies, explicit: bool = False) -> pm.Model:
    """Return the model that observes each of these policies, and the others as weighted rows."""
    likelihood = policies.likelihood
    response = likelihood.response
    coords = {block.dimension: labels for block, labels in response.blocks.items()}
    with pm.Model(coords={POLICY: np.arange(len(policies))} | coords) as model:
        parameters = _priors(response)
        log_levels = _log_levels(likelihood, parameters, is_editable=len(policies) > 0)
        graph = response.risk.graph()(likelihood, parameters, log_levels)
        for name, value in graph.family_parameters().items():
            if name not in parameters:
                pm.Deterministic(name, value)
        if len(policies):
            graph.observe(policies, explicit)
        if policies.others.any():
            pm.Potential("other_policies", graph.weighted_total(policies.others))
    return model


def _priors(response: Response) -> Hyper:
    dimensions = {block.name: block.dimension for block in response.blocks}
    parameters = {}
    for name, prior in response.coordinate_priors.items():
        law = LAWS[prior.law]
        # Not shared: PyMC takes shared values to have changed, and predicts from the prior.
        values = dict(zip(law.parameters, prior.values, strict=True))
        parameters[name] = getattr(pm, law.pymc_name)(name, **values, dims=dimensions.get(name))
    return parameters


def _log_levels(likelihood: Likelihood, parameters: Hyper, is_editable: bool) -> Tensor:
    """Return the log a priori level of each row of the design.

    If `is_editable`, each block's columns are a dense `pm.Data`, which `pm.set_data` can replace.
    A design that is too large for that is multiplied as a sparse matrix.
    """
    response, design = likelihood.response, likelihood.design
    log_levels = pt.log(parameters[response.scalars[0]])
    if response.has_one_level:
        return log_levels + design.offset
    pm.modelcontext(None).add_coord(SEGMENT, np.arange(len(design)))
    if response.is_frequency:
        log_levels += pm.Data("log_tariff", design.offset, dims=SEGMENT)
    else:
        log_levels += data("offset", design.offset)
    if not response.width:
        return log_levels
    if not is_editable or len(design) * response.width > limits.DESIGN_ENTRIES:
        coefficients = pt.concatenate([parameters[block.name] for block in response.blocks])
        return log_levels + _sparse_product(design.matrix, coefficients)
    widths = np.cumsum([len(labels) for labels in response.blocks.values()])
    by_block = np.split(design.matrix.toarray(), widths[:-1], axis=1)
    for block, columns in zip(response.blocks, by_block, strict=True):
        name = "rating_terms" if block == COEFFICIENT else f"{block.name}_terms"
        columns = pm.Data(name, np.ascontiguousarray(columns), dims=(SEGMENT, block.dimension))
        log_levels += columns @ parameters[block.name]
    return log_levels


def _sparse_product(matrix: sparse.csr_array, coefficients: Tensor) -> Tensor:
    """Return matrix @ coefficients from the entries that are not zero, on any backend."""
    entries = matrix.tocoo()
    products = data("design_value", entries.data) * coefficients[data("design_column", entries.col)]
    zeros = data("design_zeros", np.zeros(matrix.shape[0]))
    return zeros[data("design_row", entries.row)].inc(products)
