"""From the data to one model: the best family, and then the parts that earn their place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from bayesbm.checks.comparison import Comparison, Ranking, contenders, fit_candidates
from bayesbm.checks.part_choice import PartChoice, choose_parts, parts_to_try
from bayesbm.fitting.density import PosteriorDensity
from bayesbm.fitting.fit import Fit
from bayesbm.fitting.methods.estimate import Sampling
from bayesbm.fitting.sampling import fit_or_fall_back, idle_options
from bayesbm.model.assembly import PART_OF
from bayesbm.model.terms.planning import RatingPlan
from bayesbm.portfolio.options import listed_names
from bayesbm.portfolio.portfolio import Portfolio
from bayesbm.portfolio.reduction import as_portfolio
from bayesbm.portfolio.sources import Source

AUTO = "auto"


@dataclass(frozen=True)
class Candidates:
    """The models to choose among."""

    # None stands for the usual families.
    families: Sequence[str] | None
    # The parts to try on the best family.
    parts: Sequence[str] = ()
    priors: Mapping[str, str] = field(default_factory=dict)
    next_level: float | str | None = None

    @property
    def family_priors(self) -> dict[str, str]:
        """The priors without those of the parts that are still to be tried."""
        named = "+".join(self.families or ())
        return {
            name: text
            for name, text in self.priors.items()
            if PART_OF.get(name) not in self.parts or PART_OF[name] in named
        }


@dataclass
class Selection:
    ranking: Ranking
    # The best family that converged, or else the best.
    leader: Fit
    choice: PartChoice | None

    @property
    def with_parts(self) -> PosteriorDensity | None:
        return self.choice.density if self.choice else None

    def rejected(self, chosen: Fit) -> frozenset[str]:
        """Return the names of the models and of the parts that were tried and not chosen."""
        names = set(self.ranking.families)
        if self.choice:
            names |= {*self.choice.frame["model"], *self.choice.frame["part"]}
        return frozenset(names - {"", chosen.family, *chosen.response.model_name.parts})

    def comparison(self, chosen: Fit) -> Comparison:
        """Return the ranking of the families, with the chosen model added and marked."""
        if chosen.family not in self.ranking.families:
            self.ranking.add([chosen])
        result = self.ranking.result()
        result.frame["chosen"] = result.frame["family"] == chosen.family
        if self.choice:
            result.tables["parts"] = self.choice.frame
            result.notes.insert(1, self.choice.note)
        return result


def select(
    plan: RatingPlan, candidates: Candidates, sampling: Sampling, approximation: Sampling | None
) -> Selection:
    families, parts, next_level = candidates.families, candidates.parts, candidates.next_level
    fits = fit_candidates(plan, families, candidates.family_priors, sampling, approximation)
    ranking = Ranking(fits)
    ranked = ranking.fits
    leader = next((fit for fit in contenders(ranked) if fit.converged), ranked[0])
    if not leader.response.is_frequency or not (parts or next_level is not None):
        return Selection(ranking, leader, None)
    choice = choose_parts(leader.density, parts, candidates.priors, sampling.method, next_level)
    return Selection(ranking, leader, choice)


def rough_approximation(portfolio: Portfolio, sampling: Sampling) -> Sampling:
    """Return Laplace settings for fits that are only ranked.

    A large book gets about 1,000 draws at most, as leave-one-out uses no more.
    """
    draws = sampling.draws
    if len(portfolio.histories) >= 5000:
        draws = min(draws, max(1000 // sampling.chains, 50))
    return replace(sampling, method="laplace", draws=draws)


def fit_chosen(density: PosteriorDensity, sampling: Sampling) -> Fit:
    """Fit the chosen model. As the user did not name it, a method that fails gives way to NUTS."""
    return fit_or_fall_back(density, sampling, sampling)


def compare(
    data: Portfolio | Source | list[Fit] | tuple[Fit, ...],
    families: Sequence[str] | None = None,
    *,
    method: str = "auto",
    sampler: str | None = None,
    seed: int = 1,
    draws: int = 1000,
    chains: int = 4,
    priors: Mapping[str, str] | None = None,
    parts: str | Sequence[str] | None = None,
) -> Comparison:
    """Rank families by how well they predict a policy that was left out, and choose their parts.

    Parameters
    ----------
    data : Portfolio, path, DataFrame, or a list of fits to one portfolio
        Fits are ranked as they are, and the other arguments are then not used.
    families : list of str, optional
        By default, the usual ones that these data allow.
    method : str
        As for `fit`. "auto" is NUTS; with rating factors it is the Laplace approximation wherever
        that holds. Under "ml" and "moments", elpd is the log-likelihood less the parameters.
    sampler, seed, draws, chains
        As for `fit`.
    priors : mapping, optional
        Each goes to the families that have its parameter.
    parts : list of str, optional
        Those of "trend", "pairs" and "ageing" to try on the best family, or "none". By default
        all, unless `families` are named.

    Returns
    -------
    Result
        One row a family, the best first, with ``elpd``, ``se``, ``elpd_diff`` and ``se_diff``.
        Its `fits` are in that order. ``chosen`` marks what `run` would use, and `tables["parts"]`
        says what each part gained.

    Examples
    --------
    >>> import bayesbm as bm
    >>> book = bm.simulate(bm.PoissonGamma(shape=1, rate=3), policies=5000)
    >>> bm.compare(book, ["poisson", "poisson-gamma"], method="ml").fits[0].family
    'poisson-gamma'
    """
    if isinstance(data, list | tuple):
        return Ranking(data).result()
    families = listed_names(families or ())
    sampling = Sampling("nuts" if method == AUTO else method, seed, draws, chains, sampler)
    tried, portfolio = parts_to_try(parts, families), as_portfolio(data)
    is_approximate = method == AUTO and len(portfolio.segments) > 1
    approximation = replace(sampling, method="laplace") if is_approximate else None
    selection = select(
        RatingPlan(portfolio), Candidates(families, tried, priors or {}), sampling, approximation
    )
    chosen = selection.leader
    if selection.with_parts:
        chosen = fit_chosen(selection.with_parts, approximation or sampling)
    comparison = selection.comparison(chosen)
    comparison.warnings += idle_options(sampling, priors or {}, comparison.fits)
    return comparison
