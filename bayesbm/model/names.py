"""Names of models: a family, and its parts as suffixes in any order."""

from dataclasses import dataclass, replace
from typing import Self

from bayesbm.errors import InputError, check_choice, unknown
from bayesbm.families import FAMILIES, family_named
from bayesbm.families.base import VARIANTS, Family
from bayesbm.families.size_law import SIZE_LAWS

VARYING, TREND, AGEING, PAIRS = PARTS = ("varying", "trend", "ageing", "pairs")
LASTING, FLAT = SIZE_PARTS = ("lasting", "flat")
_IN_WORDS = ("varying heterogeneity", "a trend", "ageing", "interactions")


@dataclass(frozen=True)
class ModelName:
    """A name such as poisson-gamma+trend or gamma+lasting."""

    base: str
    parts: frozenset[str] = frozenset()

    @classmethod
    def parse(cls, text: str) -> Self:
        base, *parts = (piece.strip() for piece in text.lower().split("+"))
        if base not in SIZE_LAWS:
            for part in parts:
                check_choice(f"part of {base}", part, PARTS)
            return cls(family_named(base).name, frozenset(parts))
        if others := [part for part in parts if part not in SIZE_PARTS]:
            raise unknown(f"part of {base} sizes", others[0], SIZE_PARTS)
        return cls(base, frozenset(parts))

    def __contains__(self, part: str) -> bool:
        return part in self.parts

    def __str__(self) -> str:
        return "+".join([self.base, *(part for part in PARTS + SIZE_PARTS if part in self)])

    def plus(self, part: str) -> Self:
        return replace(self, parts=self.parts | {part})

    def able_to_take(self, part: str) -> Self:
        """Return the name with a further part, switching to the Poisson–Gamma if that is needed."""
        needs_gamma = part == AGEING or not self.family.takes_factors
        return replace(self.plus(part), base="poisson-gamma" if needs_gamma else self.base)

    @property
    def is_size_law(self) -> bool:
        return self.base in SIZE_LAWS

    @property
    def family(self) -> type[Family]:
        if AGEING not in self:
            return SIZE_LAWS.get(self.base) or FAMILIES[self.base]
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
