"""What a model's parts have learnt, in words."""

from collections.abc import Iterator

import numpy as np

from bayesbm.families.ageing import FORGETTING
from bayesbm.model.structure import INTERACTION, Structure
from bayesbm.model.trend import Trend
from bayesbm.numerics import Array

_WHOLE_YEAR, _LOOSE_STEP, _SHARP_FALL = 0.9, 0.2, 0.2


def part_notes(structure: Structure, centre: Array, draws: Array) -> Iterator[str]:
    if structure.trend:
        yield next_level_note(structure.trend, centre, draws)
    if structure.ages:
        forgetting = np.exp(centre[structure.position(FORGETTING)])
        life = f"is halved in {np.log(2) / forgetting:.3g} years" if forgetting > 0.007 else "lasts"
        yield f"A year keeps {np.exp(-forgetting):.1%} of a bonus or a malus, so it {life}."
    if structure.pairs:
        spread = float(structure.hyperpriors[INTERACTION].values[1])
        source = "learnt from the data" if structure.learns_spread else "as given"
        yield (
            f"The {len(structure.pairs.names):,} interactions are shrunk with a standard deviation "
            f"of {spread:.3g} in the log rate, {source}."
        )
    for term, edges in structure.rating.edges.items():
        yield f"The chosen bands are {term}={','.join(f'{edge:.12g}' for edge in edges)}."


def next_level_note(trend: Trend, centre: Array, draws: Array) -> str:
    last, following = trend.labels[-2:]
    levels = trend.next_levels(np.vstack([centre, draws]))
    text = f"Premiums are at the level of {following}, which is {levels[0]:.1%} of {last}'s"
    if trend.given is not None:
        return f"{text}, as you set it."
    low, high = np.quantile(levels[1:], [0.025, 0.975])
    return (
        f"{text} (95% interval {low:.1%} to {high:.1%}): the recent levels, carried on by "
        "the steady part of their change. Set another with --next-level."
    )


def trend_warnings(trend: Trend, draws: Array) -> Iterator[str]:
    """Where the last year is no sound start for the next."""
    last, fall = trend.labels[-2], trend.log_levels(draws, np.array(trend.years[-2:-1]))
    if trend.covered[-1] < _WHOLE_YEAR:
        yield (
            f"The data cover only part of {last}, whose level may be that of a season. It counts "
            "for less in the next level, but --next-level is a multiple of it."
        )
    elif fall.std() > max(_LOOSE_STEP, fall.mean() / 3):
        yield (
            f"Few claims tell the level of {last} from the year's before. The next level allows "
            f"for that, but one that you set with --next-level is a multiple of {last}'s."
        )
    elif fall.mean() > max(_SHARP_FALL, 3 * fall.std()):
        yield (
            f"The level fell by {-np.expm1(-fall.mean()):.0%} in {last}, and the next level "
            "follows it, unless you give --next-level. Are that year's claims all reported?"
        )
