"""Bayesian bonus-malus pricing. The names in `__all__` are public; all else may change."""

import importlib
from typing import Any

from bayesbm.version import __version__

# Imported on first use, so that the command starts at once.
_HOMES = {
    "errors": ["InputError"],
    "result": ["Result"],
    "families.poisson": ["Poisson"],
    "families.poisson_gamma": ["PoissonGamma", "PoissonExponential"],
    "families.poisson_ig": ["PoissonIG"],
    "families.poisson_lognormal": ["PoissonLognormal"],
    "families.poisson_sichel": ["PoissonSichel"],
    "families.poisson_discrete": ["PoissonDiscrete"],
    "families.geometric_beta": ["GeometricBeta"],
    "families.exponential_invgamma": ["ExponentialInvGamma"],
    "families.pareto_uniform": ["ParetoUniform"],
    "portfolio.portfolio": ["Portfolio"],
    "portfolio.reduction": ["read_portfolio"],
    "fitting.fit": ["Fit"],
    "model.building": ["build_model", "distribution"],
    "fitting.fitting": ["fit"],
    "fitting.given_draws": ["from_draws"],
    "fitting.storage": ["save_fit", "load_fit"],
    "checks.selection": ["compare"],
    "checks.tariff": ["tariff_check"],
    "pricing.tariff": ["tariff"],
    "checks.counts": ["predictive_check"],
    "checks.hyperpriors": ["hyperprior_check"],
    "checks.costs": ["cost_check"],
    "group_credibility.buhlmann_straub": ["credibility"],
    "model.literals": ["elicit"],
    "validation.simulation": ["simulate"],
    "principles.principles": [
        *("Principle", "Net", "ExpectedValue", "Variance", "StandardDeviation", "Exponential"),
        *("Esscher", "Linex", "Linex1", "Kamps", "ModifiedVariance", "ProportionalHazard"),
        "Balanced",
    ],
    "tables.table": ["premium_table"],
    "experts.pooling": ["pool_experts"],
    "pricing.price": ["price"],
    "validation.backtest": ["backtest"],
    "sensitivity.analysis": ["prior_sensitivity"],
    "scales.scale": ["class_scale", "compare_scales"],
    "scales.search.search": ["search_rules"],
    "renewal.renew": ["renew"],
    "renewal.judging": ["judge_scale"],
    "spreadsheet.workbook": ["calculator"],
    "study.running": ["run"],
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["__version__"]
__all__ += sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'bayesbm' has no attribute '{name}'")
    return getattr(importlib.import_module(f"bayesbm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
