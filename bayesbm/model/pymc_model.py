"""The PyMC model of a fit, and NUTS on it. Nothing else imports PyMC."""

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bayesbm.fitting.optimise import Optimum
from bayesbm.generations import arviz_defaults, gradient_method
from bayesbm.model.hyperpriors import LAWS
from bayesbm.model.likelihood import Likelihood
from bayesbm.model.structure import COEFFICIENT
from bayesbm.numerics import Array

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import nutpie
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from nutpie.compiled_pyfunc import from_pyfunc
    from pytensor.compile.mode import Mode
    from pytensor.graph import Apply, Op
    from pytensor.graph.replace import graph_replace

# Whitened coordinates leave the sampler little to learn.
_TUNING_DRAWS = 200


class MarginalLikelihood(Op):
    """The log likelihood and its gradient, by the code that every other method uses too."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def make_node(self, vector: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(vector)], [pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        with np.errstate(all="ignore"):
            value, gradient = self.likelihood.value_and_gradient(inputs[0])
        outputs[0][0], outputs[1][0] = np.asarray(value), gradient


def _gradient(self: Any, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    return [cotangents[0] * outputs[1]]


setattr(MarginalLikelihood, gradient_method(), _gradient)


def build(likelihood: Likelihood) -> Any:
    structure = likelihood.structure
    with pm.Model(
        coords={"term": structure.rating.names} if structure.rating.names else None
    ) as model:
        pieces = []
        for name, prior in structure.hyperpriors.items():
            distribution, keys = LAWS[prior.law]
            # Shared values keep the numbers out of the compiled code, which is then reused.
            values = {
                key: pytensor.shared(np.asarray(value, float), f"{name}_{key}")
                for key, value in zip(keys, prior.values, strict=True)
            }
            dims = "term" if name == COEFFICIENT else None
            variable = getattr(pm, distribution)(name, **values, dims=dims)
            pieces.append(
                pt.atleast_1d(variable if structure.is_signed(name) else pt.log(variable))
            )
        pm.Potential("claims", MarginalLikelihood(likelihood)(pt.concatenate(pieces))[0])
    return model


def compile_density(likelihood: Likelihood) -> Callable[[Array], Any]:
    """The PyMC model's log density and gradient, as a function of the fitted vector."""
    structure, vector = likelihood.structure, pt.dvector("vector")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = build(likelihood)
        places = {
            model.rvs_to_values[model[name]]: vector[structure.position(name)]
            for name in structure.hyperpriors
        }
        density = pm.pytensorf.rewrite_pregrad(graph_replace(model.logp(), places, strict=False))
        outputs = [density, pytensor.grad(density, vector)]
        function: Any = None
        if pytensor.config.cxx:
            # A compiler may be there and still not work, as when Python's headers are missing.
            with contextlib.suppress(Exception):
                function = pm.compile([vector], outputs, mode=Mode("cvm", "fast_run"))
        # The few operations around the likelihood then run in Python.
        function = function or pm.compile([vector], outputs, mode=Mode("py", "fast_compile"))
    function.trust_input = True
    return function


def sample(
    likelihood: Likelihood, mode: Optimum, draws: int, chains: int, seed: int, target_accept: float
) -> tuple[Array, dict[str, Array]]:
    """Draws shaped (chain, draw, coordinate), and the sampler's statistics.

    NUTS moves in coordinates whitened by the curvature at the mode, where the posterior is nearly
    a standard normal whatever the size of the portfolio.
    """
    density = compile_density(likelihood)
    centre, whitening, size = mode.vector, mode.whitening(), len(mode.vector)
    height, lock = float(density(centre)[0]), threading.Lock()

    def log_density(point: Array) -> tuple[float, Array]:
        # A cancelled sampler starts its waiting chains at once, and the function is not reentrant.
        with lock:
            value, gradient = density(centre + whitening @ point)
        return float(value) - height, gradient @ whitening

    compiled = from_pyfunc(
        size,
        lambda: log_density,
        lambda *_: lambda point: {"point": point.copy()},
        [np.dtype("float64")],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda own: np.random.default_rng(own).uniform(-2, 2, size),
    )
    with arviz_defaults():
        # One core: the density holds Python's lock.
        sampler = nutpie.sample(
            compiled,
            draws=draws,
            tune=_TUNING_DRAWS,
            chains=chains,
            cores=1,
            seed=seed,
            target_accept=target_accept,
            progress_bar=False,
            save_warmup=False,
            # When it blocks, nutpie takes Ctrl-C as a request for the draws so far.
            blocking=False,
        )
        try:
            trace = sampler.wait()
        except BaseException:
            sampler.cancel()
            raise
    kept = {
        "diverging": "diverging",
        "energy": "energy",
        "n_steps": "n_steps",
        "depth": "tree_depth",
    }
    statistics = {name: trace.sample_stats[key].to_numpy() for key, name in kept.items()}
    return centre + trace.posterior["point"].to_numpy() @ whitening.T, statistics
