"""The log posterior as a model that nutpie can sample."""

import dataclasses
from collections.abc import Callable

import numpy as np
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.compiled_pyfunc import from_pyfunc

from bayesbm.fitting.methods.chains import POINT, LogDensity, Target, agree
from bayesbm.fitting.native.compiled import CompiledDensity, has_compiled_form
from bayesbm.fitting.native.subsampling import Subsample
from bayesbm.model.optimise import Objective, Optimum
from bayesbm.numerics import Array
from bayesbm.parallel import cores
from bayesbm.progress import announce


def target_for(sample: Subsample, mode: Optimum) -> Target:
    """Return the log posterior for nutpie to sample.

    It is machine code where the family has a graph, and otherwise NumPy on one core.
    """
    objective, size = Objective(sample.likelihood, np.ones(len(mode.vector))), len(mode.vector)
    height = objective(mode.vector)[0]

    def by_numpy(point: Array) -> tuple[float, Array]:
        value, gradient = objective(mode.vector + mode.whitening @ point)
        correction = sample.curvature @ point
        value += point @ (sample.gradient - correction / 2)
        return float(value - height), gradient @ mode.whitening + sample.gradient - correction

    if has_compiled_form(sample.likelihood):
        compiled = CompiledDensity(sample, mode)
        if agree(compiled, by_numpy, size):
            return _compiled_target(compiled)
        announce("Sampling by the slower route, as kernel_graph does not agree with log_kernel")
    return _numpy_target(by_numpy, size)


def _starting_point(size: int) -> Callable[[int], Array]:
    return lambda seed: np.random.default_rng(seed).uniform(-2, 2, size)


def _compiled_target(compiled: CompiledDensity) -> Target:
    size = compiled.size
    # The fields that are left out are for changing the data, and differ between nutpie's releases.
    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": compiled.density,
        "compiled_expand_func": compiled.record,
        "initial_point_func": _starting_point(size),
        "user_data": compiled.table,
        "shared_data": compiled.data._asdict(),
        "shape_info": ([POINT], [slice(0, size)], [(size,)]),
        "n_expanded": size,
        "_n_dim": size,
        "_shapes": {POINT: (size,)},
        "_coords": {},
        "dims": {},
    }
    return Target(CompiledPyMCModel(**fields | given), cores(), compiled.data.draws_made)


def _numpy_target(density: LogDensity, size: int) -> Target:
    draws_made = np.zeros(1)

    def record(point: Array) -> dict[str, Array]:
        draws_made[0] += 1
        return {POINT: point.copy()}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        [POINT],
        make_initial_point_fn=_starting_point(size),
    )
    return Target(model, 1, draws_made)
