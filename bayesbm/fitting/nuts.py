"""NUTS, by nutpie, in coordinates whitened by the curvature at the mode.

The posterior is nearly a standard normal there, whatever the size of the portfolio.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from bayesbm.fitting.compiled import CompiledDensity
from bayesbm.fitting.estimate import Estimate, Request
from bayesbm.fitting.thinning import Thinned, thin
from bayesbm.generations import arviz_postponed
from bayesbm.model.optimise import Objective, Optimum
from bayesbm.numerics import Array
from bayesbm.parallel import cores
from bayesbm.progress import announce, working

with arviz_postponed():
    import nutpie
    from nutpie.compile_pymc import CompiledPyMCModel
    from nutpie.compiled_pyfunc import from_pyfunc
    from nutpie.sample import CompiledModel

# Tried in turn after the first, while transitions diverge.
_CAREFUL_RATES = (0.95, 0.99)
# Whitened coordinates leave the sampler little to learn.
_TUNING_DRAWS = 200
_STATISTICS = {"diverging": "diverging", "energy": "energy", "n_steps": "n_steps"}
_STATISTICS |= {"depth": "tree_depth"}
# How far the compiled log density and its slopes may be from NumPy's.
_AGREEMENT = 0.01
_SECONDS_BETWEEN_LOOKS = 0.1

_Density = Callable[[Array], tuple[float, Array]]


@dataclass
class _Target:
    model: CompiledModel
    cores: int
    # One number, to which each draw adds 1.
    draws_made: Array


def nuts(request: Request) -> Estimate:
    posterior = request.posterior
    mode, whitening = posterior.mode, posterior.mode.whitening()
    thinned = thin(posterior)
    target = _target(thinned, mode)
    for rate in (_first_acceptance_rate(len(mode.vector)), *_CAREFUL_RATES):
        points, statistics = _sample(target, request, rate)
        if not statistics["diverging"].any():
            break
        announce("Some transitions diverged at an acceptance rate of %s", rate)
    vectors = mode.vector + points @ whitening.T
    return Estimate(vectors, statistics, {"target_accept": rate}, remark=thinned.remark)


def _first_acceptance_rate(size: int) -> float:
    """Longer steps halve the work. Up to about 20 coordinates, three then cross the posterior."""
    if size <= 6:
        return 0.8
    return 0.6 if size <= 20 else 0.7


def _target(thinned: Thinned, mode: Optimum) -> _Target:
    """Machine code where the family has a graph, and otherwise NumPy on one core."""
    likelihood, whitening = thinned.likelihood, mode.whitening()
    objective = Objective(likelihood, np.ones(len(mode.vector)))
    height = objective(mode.vector)[0]

    def by_numpy(point: Array) -> tuple[float, Array]:
        value, gradient = objective(mode.vector + whitening @ point)
        pull = thinned.bend @ point
        value += point @ (thinned.slope - pull / 2)
        return float(value - height), gradient @ whitening + thinned.slope - pull

    if likelihood.family.has_graph or likelihood.structure.ages:
        try:
            compiled = CompiledDensity(likelihood, mode, thinned)
            _check_agreement(compiled, by_numpy, compiled.size)
            return _compiled_target(compiled)
        except Exception as error:  # Numba raises nearly anything, and the slower route is as good
            cause = f"{type(error).__name__}: {str(error)[:200]}"
            announce("Sampling by the slower route, as compiling failed (%s)", cause)
    return _numpy_target(by_numpy, len(mode.vector))


def _check_agreement(compiled: _Density, by_numpy: _Density, size: int) -> None:
    """A user's graph may be of another law than their kernel."""
    height = compiled(np.zeros(size))[0]
    for point in np.random.default_rng(0).standard_normal((2, size)):
        (value, gradient), (expected, slopes) = compiled(point), by_numpy(point)
        if not np.allclose([value - height, *gradient], [expected, *slopes], 1e-3, _AGREEMENT):
            raise ValueError("kernel_graph does not agree with log_kernel")


def _starting_point(size: int) -> Callable[[int], Array]:
    return lambda seed: np.random.default_rng(seed).uniform(-2, 2, size)


def _compiled_target(compiled: CompiledDensity) -> _Target:
    size = compiled.size
    # The fields that are left out are for changing the data, and differ between nutpie's releases.
    fields = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    given = {
        "compiled_logp_func": compiled.density,
        "compiled_expand_func": compiled.record,
        "initial_point_func": _starting_point(size),
        "user_data": compiled.table,
        "shared_data": compiled.data._asdict(),
        "shape_info": (["point"], [slice(0, size)], [(size,)]),
        "n_expanded": size,
        "_n_dim": size,
        "_shapes": {"point": (size,)},
        "_coords": {},
        "dims": {},
    }
    return _Target(CompiledPyMCModel(**fields | given), cores(), compiled.data.draws_made)


def _numpy_target(density: _Density, size: int) -> _Target:
    draws_made = np.zeros(1)

    def record(point: Array) -> dict[str, Array]:
        draws_made[0] += 1
        return {"point": point.copy()}

    model = from_pyfunc(
        size,
        lambda: density,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["point"],
        make_initial_point_fn=_starting_point(size),
    )
    return _Target(model, 1, draws_made)


def _sample(target: _Target, request: Request, rate: float) -> tuple[Array, dict[str, Array]]:
    """Points shaped (chain, draw, coordinate), and the sampler's statistics."""
    target.draws_made[0] = 0
    total = request.chains * (_TUNING_DRAWS + request.draws)
    with working("Sampling", total) as report:
        sampler = nutpie.sample(
            target.model,
            draws=request.draws,
            tune=_TUNING_DRAWS,
            chains=request.chains,
            cores=min(target.cores, request.chains),
            seed=request.seed,
            target_accept=rate,
            progress_bar=False,
            save_warmup=False,
            return_raw_trace=True,
            # When it blocks, nutpie takes Ctrl-C as a request for the draws so far.
            blocking=False,
        )
        try:
            while True:
                try:
                    trace = sampler.wait(timeout=_SECONDS_BETWEEN_LOOKS)
                    break
                except TimeoutError:
                    report(target.draws_made[0])
        except BaseException:
            sampler.cancel()
            raise
    draws, facts = trace.get_arrow_trace()
    points = np.stack([_kept(chain, "point").flatten() for chain in draws])
    statistics = {
        name: np.stack([_kept(chain, key) for chain in facts]) for key, name in _STATISTICS.items()
    }
    return points.reshape(request.chains, request.draws, -1), statistics


def _kept(chain: object, name: str) -> pa.Array:
    """A column of a chain's Arrow batch, after the tuning."""
    return pa.record_batch(chain).column(name)[_TUNING_DRAWS:]
