"""What a model's parts have learnt, in words."""

from collections.abc import Iterator

import numpy as np

from bayesbm.families.ageing import FORGETTING
from bayesbm.model.structure import INTERACTION, Structure
from bayesbm.model.trend import Trend
from bayesbm.numerics import Array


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
    levels = np.exp(trend.log_levels(np.vstack([centre, draws]), np.array([np.inf])))[:, 0]
    text = f"Premiums are at the level of {following}, which is {levels[0]:.1%} of {last}'s"
    if trend.given is not None:
        return f"{text}, as you set it."
    low, high = np.quantile(levels[1:], [0.025, 0.975])
    return (
        f"{text} (95% interval {low:.1%} to {high:.1%}): the last level, carried on with "
        f"{trend.carried:.0%} of the mean yearly change. Set another with --next-level, "
        f"as you should if {last}'s claims are not all reported yet."
    )
