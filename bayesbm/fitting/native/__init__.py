"""The native sampler: a shortcut that gives nutpie the log posterior without loading PyMC.

Its machine code is kept between runs, and it condenses or subsamples a large book. It serves the
likelihoods that exist today and is not extended: a new one is sampled through PyMC.
"""

from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.methods.estimate import Estimate, Sampling


class NativeUnavailableError(Exception):
    """The native sampler does not serve this model, or cannot be set up on this machine."""


def sample_natively(density: PosteriorDensity, sampling: Sampling) -> Estimate:
    from bayesbm.fitting.methods.chains import run_chains  # slow to import
    from bayesbm.fitting.native.subsampling import subsample

    sample = subsample(density)
    try:
        from bayesbm.fitting.native.targets import target_for

        target = target_for(sample, density.mode)
    except Exception as error:  # Numba and nutpie's inner classes raise nearly anything
        raise NativeUnavailableError(f"{type(error).__name__}: {str(error)[:200]}") from error
    estimate = run_chains(target, density.mode, sampling)
    estimate.remark = sample.remark
    return estimate
