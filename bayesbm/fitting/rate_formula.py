"""How a fit's printed parameters make up a policy's a priori rate or mean claim, in words."""

from collections.abc import Iterator

import numpy as np

from bayesbm.model.response import Response
from bayesbm.model.terms.given_tariff import GivenTariff
from bayesbm.numerics import Array


def rate_formula(response: Response, estimate: Array) -> Iterator[str]:
    rating, risk = response.rating, response.risk
    if not rating:
        return
    base = np.ravel(risk.family_at(estimate, np.exp(estimate[0]) * risk.unit).prior_mean())[0]
    subject = "A priori rate" if response.is_frequency else "Modelled mean claim"
    year = f"In {levels.labels[-2]}: " if (levels := response.year_levels) else ""
    tariff = " × the tariff" if response.find(GivenTariff) else ""
    value = "(value − centre)" if any(rating.centres) else "value"
    sentences = [f"{year}{subject} = {base:.8g}{tariff} × exp(Σ estimate × {value})."]
    if bases := [f"{name}={f.levels[0]}" for name, f in rating.factors.items() if f.levels]:
        sentences.append(f"A level's value is 1 or 0, and the base levels are {', '.join(bases)}.")
    sentences += dict.fromkeys(text for term in rating.terms for text in term.explanations)
    yield " ".join(sentences)
