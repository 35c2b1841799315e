"""The entry points to the PyMC models. PyMC is imported only when one is called."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesbm.errors import InputError
from bayesbm.families.size_law import SIZE_LAWS
from bayesbm.model.assembly import response_named
from bayesbm.model.learning import learn
from bayesbm.model.names import AGEING, LASTING, ModelName
from bayesbm.model.policies import USUAL_POLICIES, Policies
from bayesbm.model.terms.planning import RatingPlan, TermKinds
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.sources import Source

if TYPE_CHECKING:
    import pymc

    from bayesbm.model.graphs.base import Distribution


def build_model(
    data: Portfolio | Source,
    family: str = "poisson-gamma",
    *,
    priors: Mapping[str, str] | None = None,
    formula: str | None = None,
    terms: TermKinds | None = None,
    explicit: bool = False,
    policies: int | None = None,
    seed: int = 1,
) -> "pymc.Model":
    """The PyMC model whose posterior `fit` samples, with one observation for each policy.

    The observed variable is ``claims``, or for claim sizes ``amount``. Its dimension is ``policy``,
    and on a panel also ``spell``: each policy's periods in turn, filled up with empty ones.

    Parameters
    ----------
    data, family, priors, formula, terms
        As for `fit`.
    explicit : bool
        Give each observed policy its own variable ``risk``, in place of integrating it out.
    policies : int, optional
        The most policies to observe one by one. Of a larger book they are a random sample, and
        the rest enter as the potential ``other_policies``, so the posterior is still that of the
        whole book. By default 10,000, with a warning if that leaves some out. With 0 the model
        is the quickest to sample, and is the one that ``sampler="pymc"`` samples.
    seed : int
        The seed of that sample.

    Returns
    -------
    pymc.Model
        `from_draws` turns its draws into a fit.

    Examples
    --------
    >>> import bayesbm as bm
    >>> model = bm.build_model(bm.simulate(bm.PoissonGamma(shape=2, rate=8), policies=500))
    >>> [variable.name for variable in model.basic_RVs]
    ['mean', 'dispersion', 'claims']
    """
    plan = RatingPlan.of(data, formula, terms)
    response = response_named(family, plan).with_priors(priors or {})
    likelihood, _ = learn(response.risk.likelihood(response, plan.portfolio))
    observed = Policies.of(likelihood, USUAL_POLICIES if policies is None else policies, seed)
    if policies is None and observed.others.any():
        warnings.warn(
            f"The model observes {observed.describe()}. The rest count in the posterior, but "
            "not in simulations or in the pointwise log likelihood. Ask for more with policies=.",
            stacklevel=2,
        )
    from bayesbm.model.graphs.pymc_model import pymc_model

    return pymc_model(observed, explicit)


def distribution(family: str, *, by_spell: bool = False) -> "Distribution":
    """A hierarchy as a PyMC distribution, with the policyholder's risk integrated out.

    Call the result with a name inside a `pymc.Model`, or use its ``dist`` outside one. It takes
    the family's fitted parameters, such as ``mean`` and ``dispersion``, and PyMC's ``observed``,
    ``dims`` and ``shape``. Counts also take ``exposure`` in years, and ``is_open`` for those that
    stand for that many claims or more. Amounts take ``claims``, the number that they total.
    A size law with "+lasting" also takes ``persistence``, and is always by spell. So is
    "poisson-gamma+ageing", which takes ``forgetting``, and ``gap``: the years from each spell's
    predecessor to it, by default 1.

    Parameters
    ----------
    family : str
        Any that can be fitted.
    by_spell : bool
        The last axis of the values and of ``exposure`` runs over one policy's spells, which share
        its risk. The log density then has one value for each policy.

    Returns
    -------
    Distribution

    Examples
    --------
    >>> import bayesbm as bm
    >>> import pymc as pm
    >>> PoissonIG = bm.distribution("poisson-ig")
    >>> with pm.Model() as model:
    ...     claims = PoissonIG("claims", mean=pm.HalfNormal("mean"), dispersion=1, observed=[0, 2])
    """
    model = ModelName.parse(family)
    if model.is_size_law:
        from bayesbm.model.graphs.sizes import SizeDistribution

        is_lasting = LASTING in model
        return SizeDistribution(SIZE_LAWS[model.base], is_lasting, by_spell or is_lasting)
    kind = model.family
    if others := sorted(model.parts - {AGEING}):
        raise InputError(f"+{others[0]} is no part of a distribution: put it in its parameters.")
    if AGEING in model:
        from bayesbm.model.graphs.ageing import AgeingDistribution

        return AgeingDistribution()
    if not kind.hyperpriors:
        raise InputError(f"{kind.name} is a fixed prior and has no PyMC distribution.")
    from bayesbm.model.graphs.lasting import ClaimsDistribution

    return ClaimsDistribution(kind, by_spell)
