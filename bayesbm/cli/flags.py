"""Command-line flags from the tables of settings."""

import functools
import inspect
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from bayesbm.cli.garbage import few_full_collections
from bayesbm.cli.help import described
from bayesbm.cli.interrupts import exit_on_interrupt
from bayesbm.errors import InputError
from bayesbm.study.settings import Setting, as_arguments
from bayesbm.study.settings.setting import Names

Command = Callable[..., None]


def with_flags(*groups: dict[str, Setting]) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each setting in `groups`.

    The command receives the flags that the user gave as `**options`.
    """
    settings = {name: setting for group in groups for name, setting in group.items()}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**arguments: Any) -> None:
            given = {name: arguments.pop(f"{name}_") for name in settings}
            options = {
                name: _value(name, settings[name], values)
                for name, values in given.items()
                if values not in (None, [], ())
            }
            if "priors" in options:
                options["priors"] = _pairs(given["priors"])
            with exit_on_interrupt(), few_full_collections():
                command(**arguments, **as_arguments(options))

        declared = [
            p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD
        ]
        flags = [_parameter(name, setting) for name, setting in settings.items()]
        wrapped.__signature__ = inspect.Signature(declared + flags)  # type: ignore[attr-defined]
        wrapped.__annotations__ = {p.name: p.annotation for p in declared + flags}
        return wrapped

    return decorate


def _flag(name: str, setting: Setting) -> str:
    return (setting.flag or setting.repeated or name).replace("_", "-")


def _value(name: str, setting: Setting, given: bool | Sequence[object]) -> object:
    """Return a flag's value. If a single-valued flag has several values, warn and take the last."""
    if isinstance(given, bool) or setting.repeated:
        return given
    if len(set(given)) > 1:
        advice = " Separate several with commas." if setting.kind == Names else ""
        print(
            f"Warning: --{_flag(name, setting)} was given more than once, and only its last value, "
            f'"{given[-1]}", is used.{advice}',
            file=sys.stderr,
        )
    return given[-1]


def _parameter(name: str, setting: Setting) -> inspect.Parameter:
    flag = _flag(name, setting)
    kind: Any = setting.kind if setting.kind in (int, float, bool) else str
    # Every flag with a value is read as a list, so that `_value` sees one that is given twice.
    kind = kind if kind is bool else list[kind]
    spelling = f"--{flag}/--no-{flag}" if kind is bool else f"--{flag}"
    text = f"{setting.help} It may be repeated." if setting.repeated else setting.help
    if kind is bool:
        text = described(text, f"--no-{flag}" if setting.example else f"--{flag}")
    else:
        text = described(text, f"--{flag}", setting.example)
    option = typer.Option(spelling, help=text, show_default=False, rich_help_panel=setting.group)
    annotation = Annotated[kind | None, option]
    # The underscore lets a setting be named after a keyword, as `class` is.
    return inspect.Parameter(
        f"{name}_", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _pairs(texts: list[str]) -> dict[str, str]:
    if bad := [text for text in texts if "=" not in text]:
        raise InputError(f'Write a prior as NAME=LAW:VALUES, not "{bad[0]}".')
    return {name.strip(): law for name, _, law in (text.partition("=") for text in texts)}
