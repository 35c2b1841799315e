"""The manual's page of options, from the commands' own help."""

import re

import typer.main

from bayesbm.cli.commands import app

_INTRODUCTION = """# Options

Every option, under the heading that it has in `--help`. In a [study file](commands.md#study-files)
and in [Python](python.md), write `_` for `-`.
"""


def options_page() -> str:
    groups: dict[str, dict[tuple[str, str], list[str]]] = {}
    for name, command in typer.main.get_command(app).commands.items():
        for own in command.params:
            if own.param_type_name == "option":
                flags = ", ".join(f"`{flag}`" for flag in (*own.opts, *own.secondary_opts))
                group = groups.setdefault(own.rich_help_panel, {})
                group.setdefault((flags, own.help), []).append(name)
    lines = [_INTRODUCTION]
    for heading, options in groups.items():
        lines += [
            f"## {heading}\n",
            "| Option | What it does | Example | Commands |",
            "|---|---|---|---|",
        ]
        for (flags, text), commands in options.items():
            text, _, example = text.rpartition(" Example: ")
            text = re.sub(r"--[a-z-]*[a-z]", r"`\g<0>`", text)
            lines.append(f"| {flags} | {text} | `{example}` | {', '.join(commands)} |")
        lines.append("")
    return "\n".join(lines)
