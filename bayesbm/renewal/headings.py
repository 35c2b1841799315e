"""The columns of a book that hold its classes, and whatever else its rules need."""

from dataclasses import dataclass
from typing import Self

from bayesbm.errors import InputError, check_choice
from bayesbm.portfolio.options import NO_COLUMN, Carried
from bayesbm.scales.kinds import Assignments, assignments
from bayesbm.scales.rulebook import Rulebook

CLASS, RELATIVITY, REBASE = "class", "relativity", "rebase"
# A renewal writes next_NAME for the next one to read, and next_NAME_or for a memory in doubt.
NEXT, OR = "next_", "_or"


def delayed_roles(rules: Rulebook) -> list[str]:
    """Return the roles of the columns of last year's delayed claims: all, then each kind."""
    return [f"delayed_{name}" for name in ("claims", *rules.kinds)]


@dataclass(frozen=True)
class Headings:
    """The headings that the user gave for the class and for other columns that the rules need."""

    class_column: str
    # By the name of a memory or of a kind of claim, or as the relativity.
    others: dict[str, str]

    @classmethod
    def of(
        cls, rules: Rulebook, class_column: str, columns: Assignments, relativity: str | None = None
    ) -> Self:
        others = assignments(columns, "column", "clean_years=YearsClean")
        roles = [*(memory.name for memory in rules.memories), *rules.all_kinds]
        roles += delayed_roles(rules) if rules.delay_months else []
        if others and not roles:
            raise InputError(f"{rules.name} has no memory and no kinds, so it takes no --column.")
        for name in others:
            check_choice(f"memory or kind of claim in {rules.name}", name, roles)
        others |= {} if relativity is None else {RELATIVITY: relativity}
        return cls(class_column, {role: str(heading) for role, heading in others.items()})

    def carried(self, rules: Rulebook) -> tuple[Carried, ...]:
        guessed = {m.name: [m.name, NEXT + m.name, NEXT + m.name + OR] for m in rules.memories}
        guessed |= {kind: [kind] for kind in rules.all_kinds}
        # A column of relativities may be anything, unless a renewal wrote it.
        guessed |= {role: [NEXT + role] for role in (RELATIVITY, REBASE)}
        # Claims that other rules delayed are due under these too.
        for role in delayed_roles(rules):
            guessed.setdefault(role, [NEXT + role, role] if rules.delay_months else [NEXT + role])
        columns = [
            Carried(CLASS, self.class_column, is_needed=True, is_number=False),
            Carried(NEXT + CLASS, NEXT + CLASS, is_needed=False, is_number=False),
        ]
        for role, names in guessed.items():
            heading, is_kind = self.others.get(role), role in rules.all_kinds
            is_exempt, labels = role in rules.exempt, tuple(rules.kind_labels.get(role, ()))
            if heading is None:
                columns += [Carried(n, n, False, True, is_kind, labels, is_exempt) for n in names]
            elif heading != NO_COLUMN:
                columns.append(Carried(role, heading, True, True, is_kind, is_exempt=is_exempt))
        return tuple(columns)
