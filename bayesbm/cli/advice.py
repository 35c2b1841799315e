"""Advice in a message, as it applies to the command that prints it.

The library's messages are shared by many commands, and spell their options as `run` takes them.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property

from typer.core import TyperGroup

_FLAG = re.compile(r"(?<![\w-])--[a-z]+(?:-[a-z]+)*")
_SYNONYMS = {"--families": "--family", "--family": "--families"}
# Where an option is looked for first, if the command that printed it does not take it.
_LIKELY_OWNERS = ("fit", "run", "price", "renew")


@dataclass
class _Adviser:
    group: TyperGroup
    command: str

    @cached_property
    def _flags(self) -> dict[str, set[str]]:
        """The flags of every command."""
        return {
            name: {
                flag for option in command.params for flag in option.opts + option.secondary_opts
            }
            for name, command in self.group.commands.items()
        }

    def adapt(self, message: str) -> str:
        mentioned = [self.command, *re.findall(r"\bbayesbm (\w+)", message)]
        foreign: dict[str, list[str]] = {}
        for flag in dict.fromkeys(_FLAG.findall(message)):
            owners = (
                (command, spelling)
                for command in (*mentioned, *_LIKELY_OWNERS, *self._flags)
                for spelling in (flag, _SYNONYMS.get(flag, flag))
                if spelling in self._flags.get(command, ())
            )
            owner, spelling = next(owners, (self.command, flag))
            message = re.sub(rf"{flag}(?![\w-])", spelling, message)
            if owner not in mentioned:
                foreign.setdefault(owner, []).append(spelling)
        for owner, flags in foreign.items():
            verb = "are options" if flags[1:] else "is an option"
            message += f" ({' and '.join(flags)} {verb} of `bayesbm {owner}`.)"
        return message


_ADVISER: ContextVar[_Adviser | None] = ContextVar("adviser", default=None)


@contextmanager
def advising(group: TyperGroup, arguments: Sequence[str]) -> Iterator[None]:
    """Within this block, have `adapted` fit messages to the command that these arguments name."""
    token = _ADVISER.set(_Adviser(group, arguments[0]) if arguments else None)
    try:
        yield
    finally:
        _ADVISER.reset(token)


def adapted(message: str) -> str:
    """Return the message with its options spelt as the running command takes them.

    For an option that this command lacks, the message names a command that has it.
    """
    adviser = _ADVISER.get()
    return adviser.adapt(message) if adviser else message
