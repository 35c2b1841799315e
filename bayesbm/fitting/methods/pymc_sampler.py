"""NUTS on the model that `build_model` returns, with all the data, through nutpie."""

import warnings

import numpy as np
import nutpie
import pytensor

from bayesbm.errors import InputError
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.chains import POINT, Target, run_chains
from bayesbm.fitting.methods.estimate import Estimate, Sampling
from bayesbm.model.graphs.kernels import is_graph_right
from bayesbm.model.graphs.pymc_model import pymc_model
from bayesbm.model.graphs.whitening import whitened
from bayesbm.model.policies import Policies
from bayesbm.parallel import cores
from bayesbm.progress import announce


def sample_pymc_model(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    response, mode = density.response, density.mode
    level = np.exp(mode.vector[0]) * response.risk.unit
    if not is_graph_right(response.family, response.risk.hyper(mode.vector, level)):
        raise InputError(
            f"The kernel_graph of {response.family.title} does not agree with its log_kernel. "
            "Correct it, or remove it."
        )
    announce("Compiling the PyMC model")
    # With no policy observed on its own, like policies share one weighted row.
    model = pymc_model(Policies.of(density.likelihood, 0, sampling.seed))
    # Numba compiles the density. The rest is run once, and so is not worth compiling.
    with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        # Numba says that a family without a graph is called in Python, which is intended.
        warnings.filterwarnings("ignore", "Numba will use object mode")
        # Numba brings its own BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        compiled = nutpie.compile_pymc_model(whitened(model, response, mode, POINT))
    announce("Sampling the PyMC model")
    return run_chains(Target(compiled, cores()), mode, sampling)
