"""Command-line flags from the tables of settings."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from bayesbm.cli.garbage import few_full_collections
from bayesbm.cli.help import described
from bayesbm.cli.interrupts import exit_on_interrupt
from bayesbm.errors import InputError
from bayesbm.study.settings import Setting, as_arguments

Command = Callable[..., None]


def with_flags(*groups: dict[str, Setting]) -> Callable[[Command], Command]:
    """Give a command a flag for each setting. It gets those that were given as `**options`."""
    settings = {name: setting for group in groups for name, setting in group.items()}

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def wrapped(**arguments: Any) -> None:
            options = {name: arguments.pop(f"{name}_") for name in settings}
            options = {
                name: value for name, value in options.items() if value not in (None, [], ())
            }
            if "priors" in options:
                options["priors"] = _pairs(options["priors"])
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


def _parameter(name: str, setting: Setting) -> inspect.Parameter:
    flag = (setting.flag or setting.repeated or name).replace("_", "-")
    kind: Any = setting.kind if setting.kind in (int, float, bool) else str
    kind = list[str] if setting.repeated else kind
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
