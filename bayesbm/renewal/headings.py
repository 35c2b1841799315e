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


@dataclass(frozen=True)
class Headings:
    """The columns that the user named."""

    class_column: str
    # By the name of a memory or of a kind of claim, or as the relativity.
    others: dict[str, str]

    @classmethod
    def of(
        cls, rules: Rulebook, class_column: str, columns: Assignments, relativity: str | None = None
    ) -> Self:
        others = assignments(columns, "column", "clean_years=YearsClean")
        known = [*(memory.name for memory in rules.memories), *rules.kinds]
        if others and not known:
            raise InputError(f"{rules.name} has no memory and no kinds, so it takes no --column.")
        for name in others:
            check_choice(f"memory or kind of claim in {rules.name}", name, known)
        others |= {} if relativity is None else {RELATIVITY: relativity}
        return cls(class_column, {role: str(heading) for role, heading in others.items()})

    def carried(self, rules: Rulebook) -> tuple[Carried, ...]:
        guessed = {m.name: [m.name, NEXT + m.name, NEXT + m.name + OR] for m in rules.memories}
        guessed |= {kind: [kind] for kind in rules.kinds}
        # A column of relativities may be anything, unless a renewal wrote it.
        guessed |= {role: [NEXT + role] for role in (RELATIVITY, REBASE)}
        found = [
            Carried(CLASS, self.class_column, is_needed=True, is_number=False),
            Carried(NEXT + CLASS, NEXT + CLASS, is_needed=False, is_number=False),
        ]
        for role, names in guessed.items():
            heading, is_kind = self.others.get(role), role in rules.kinds
            if heading is None:
                found += [Carried(name, name, False, True, is_kind) for name in names]
            elif heading != NO_COLUMN:
                found.append(Carried(role, heading, True, True, is_kind))
        return tuple(found)
