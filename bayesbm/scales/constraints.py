"""Linear constraints on a scale's relativities, which are held as factors: 1 stands for 100."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bayesbm import limits
from bayesbm.errors import InputError, check_range
from bayesbm.numerics import Array
from bayesbm.scales.ladder import Classes

_TERM = re.compile(
    r"\s*([+-]?)\s*(\d+\.?\d*|\.\d+)?\s*\*?\s*(?:[Pp]\[([^\]]+)\]|[Pp]_?(\w+))?\s*(?=[+-]|$)"
)
BALANCES = ("equal", "at-least", "none")
_MOST_SUBSETS = 1500
_NONE = np.zeros(0)
TIGHT_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Constraint:
    """A named linear constraint: rows @ relativities ≤ bounds, or = bounds if `is_equality`."""

    name: str
    rows: Array
    bounds: Array | float = 0.0
    is_equality: bool = False


@dataclass
class System:
    """Constraints stacked for a solver, with no relativity below 0."""

    upper_rows: sparse.csr_array
    upper: Array
    equal_rows: Array
    equal: Array

    @classmethod
    def of(cls, constraints: Sequence[Constraint], size: int) -> "System":
        positive = cls(-sparse.eye_array(size).tocsr(), np.zeros(size), np.zeros((0, size)), _NONE)
        return positive.with_rows(constraints)

    def with_rows(self, constraints: Sequence[Constraint]) -> "System":
        system = replace(self)
        for constraint in constraints:
            bounds = np.broadcast_to(constraint.bounds, len(constraint.rows))
            if constraint.is_equality:
                system.equal_rows = np.vstack([system.equal_rows, constraint.rows])
                system.equal = np.r_[system.equal, bounds]
            else:
                system.upper_rows = sparse.vstack(
                    [system.upper_rows, sparse.csr_array(constraint.rows)]
                )
                system.upper = np.r_[system.upper, bounds]
        return system

    def violation(self, scales: Array) -> Array:
        over = ((self.upper_rows @ scales.T).T - self.upper).max(axis=-1)
        return np.maximum(
            over, np.abs(scales @ self.equal_rows.T - self.equal).max(axis=-1, initial=0)
        )

    def is_feasible(self) -> bool:
        """Return whether any scale meets the constraints.

        A scale of zeros meets every ratio, so it does not count.
        """
        from scipy.optimize import linprog  # slow to import

        size = self.upper_rows.shape[1]
        rows = sparse.vstack([self.upper_rows, -np.ones((1, size))])
        bounds = np.r_[self.upper, -0.01]
        result = linprog(
            np.zeros(size), rows, bounds, self.equal_rows, self.equal, options=TIGHT_TOLERANCES
        )
        return bool(result.status == 0)


def balance_constraint(balance: str, shares: Array) -> list[Constraint]:
    name = f"financial balance ({balance})"
    return [] if balance == "none" else [Constraint(name, -shares[None], -1.0, balance == "equal")]


def straight_line(places: Array) -> Constraint:
    slopes = np.diff(np.eye(len(places)), axis=0) / np.diff(places)[:, None]
    return Constraint("a linear scale", np.diff(slopes, axis=0), is_equality=True)


# The least and the greatest value, each None if it is free.
Bounds = tuple[float | None, float | None]


@dataclass(frozen=True)
class Shape:
    """The constraints on a scale's shape, as `class_scale` describes them."""

    monotone: bool
    step: Bounds
    difference: Bounds
    spread: Bounds
    # The floor and the cap.
    level: Bounds
    # Linear constraints as a user wrote them: one, or several.
    written: str | Sequence[str]

    def constraints(self, ladder: Classes, reference: int | None) -> list[Constraint]:
        """Return the shape as linear constraints on these classes.

        The floor and the cap are ratios to the reference class, or without one to the mean.
        """
        written = [self.written] if isinstance(self.written, str) else self.written
        limits.enforce("Constraints", len(written), limits.CONSTRAINTS)
        identity = np.eye(len(ladder))
        lower, higher = identity[:-1], identity[1:]
        base, level = (0 * identity[0], 1.0) if reference is None else (identity[reference], 0.0)
        forms = {
            "min_step": lambda x: (x * lower - higher, 0.0),
            "max_step": lambda x: (higher - x * lower, 0.0),
            "floor": lambda x: (x * base - identity, -x * level),
            "cap": lambda x: (identity - x * base, x * level),
            "min_difference": lambda x: (lower - higher, -x / 100),
            "max_difference": lambda x: (higher - lower, x / 100),
            "min_spread": lambda x: (x * identity[:1] - identity[-1:], 0.0),
            "max_spread": lambda x: (identity[-1:] - x * identity[:1], 0.0),
        }
        constraints = [Constraint("monotone", lower - higher)] if self.monotone else []
        values = (*self.step, *self.level, *self.difference, *self.spread)
        for (name, form), value in zip(forms.items(), values, strict=True):
            if value is not None:
                ratio = name.endswith(("step", "spread"))
                what = f"{name}, a ratio such as 1.1," if ratio else name
                check_range(what, value, 1 if ratio else 0, 1e4)
                constraints.append(Constraint(f"{name} {value:g}", *form(value)))
        return constraints + [_parse(text, ladder) for text in written]


def _parse(text: str, ladder: Classes) -> Constraint:
    """Parse a constraint such as "P[5] <= 2 P[1] + 10", in points of relativity."""
    unreadable = InputError(
        f'The constraint "{text}" cannot be read. Write it like "P[5] - 2*P[1] <= 10", '
        "with =, <= or >=."
    )
    sides = re.split(r"(<=|>=|==?)(?![^\[]*\])", text.replace("≤", "<=").replace("≥", ">="))
    if len(sides) != 3 or len(text) > 10_000 or not all(side.strip() for side in sides):
        raise unreadable
    row, constant = np.zeros(len(ladder)), 0.0
    for side, side_sign in ((" ".join(sides[0].split()), 1), (" ".join(sides[2].split()), -1)):
        offset = 0
        while offset < len(side):
            if not (term := _TERM.match(side, offset)) or not any(term.groups()[1:]):
                raise unreadable
            factor = side_sign * float(term[1] + (term[2] or "1"))
            if label := term[3] or term[4]:
                row[ladder.position(label)] += factor
            else:
                constant -= factor / 100
            offset = term.end()
    if not row.any():
        raise unreadable
    sign = -1 if sides[1] == ">=" else 1
    return Constraint(f'"{text}"', sign * row[None], sign * constant, sides[1][0] == "=")


def refuse_conflict(constraints: Sequence[Constraint], size: int) -> None:
    """Raise an error that names a smallest set of constraints that cannot hold together."""

    def conflict(subset: Sequence[Constraint]) -> bool:
        return not System.of(subset, size).is_feasible()

    if not conflict(constraints):
        return
    # Dropping them one by one leaves a set in which each is needed; a smaller one may exist.
    needed = list(constraints)
    for constraint in constraints:
        if conflict(rest := [other for other in needed if other is not constraint]):
            needed = rest
    smaller = (s for n in range(1, len(needed)) for s in itertools.combinations(constraints, n))
    smallest = next(filter(conflict, itertools.islice(smaller, _MOST_SUBSETS)), needed)
    raise InputError(
        f"No scale of {size} classes meets these constraints together: "
        f"{'; '.join(constraint.name for constraint in smallest)}. Relax or drop one of them."
    )
