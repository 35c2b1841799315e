"""Names of models of claim counts: a family, and its parts as suffixes in any order."""

from dataclasses import dataclass, replace
from typing import Self

from bayesbm.errors import InputError, check_choice
from bayesbm.families import FAMILIES, family_named
from bayesbm.families.base import VARIANTS, Family

VARYING, TREND, AGEING, PAIRS = PARTS = ("varying", "trend", "ageing", "pairs")
_IN_WORDS = ("varying heterogeneity", "a trend", "ageing", "interactions")


@dataclass(frozen=True)
class ModelName:
    base: str
    parts: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, text: str) -> Self:
        base, *parts = (piece.strip() for piece in text.lower().split("+"))
        for part in parts:
            check_choice(f"part of {base}", part, PARTS)
        return cls(family_named(base).name, frozenset(parts))

    def __contains__(self, part: str) -> bool:
        return part in self.parts

    def __str__(self) -> str:
        return "+".join([self.base, *(part for part in PARTS if part in self)])

    def plus(self, part: str) -> Self:
        return replace(self, parts=self.parts | {part})

    @property
    def family(self) -> type[Family]:
        if AGEING not in self:
            return FAMILIES[self.base]
        if f"{self.base}+{AGEING}" not in VARIANTS:
            raise InputError(
                f"{self.base} cannot take +ageing: only a gamma belief keeps its form as it ages. "
                f"Use {replace(self, base='poisson-gamma')}."
            )
        return VARIANTS[f"{self.base}+{AGEING}"]

    @property
    def title(self) -> str:
        words = [text for part, text in zip(PARTS, _IN_WORDS, strict=True) if part in self]
        listed = " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
        return f"{FAMILIES[self.base].title} with {listed}" if words else FAMILIES[self.base].title
