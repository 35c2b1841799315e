"""NUTS, by the native sampler where it can be used, and otherwise on the PyMC model."""

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.estimate import PYMC, Estimate, Sampling
from bayesbm.fitting.native import NativeUnavailableError, sample_natively
from bayesbm.generations import quiet_arviz
from bayesbm.progress import announce


def nuts(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    # nutpie imports ArviZ, which would otherwise print its notices.
    quiet_arviz()
    remark = "The draws are from the PyMC model."
    if sampling.sampler != PYMC:
        try:
            return sample_natively(density, sampling)
        except NativeUnavailableError as error:
            announce("The native sampler cannot be used, so PyMC takes over")
            remark += f" The native sampler could not be used ({error})."
    from bayesbm.fitting.methods.pymc_sampler import sample_pymc_model  # slow to import

    estimate = sample_pymc_model(density, sampling)
    estimate.remark = remark
    return estimate
