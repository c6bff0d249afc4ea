"""Typer's help, without its programmer's notation."""

from __future__ import annotations

from typing import Any

from typer import Typer
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption


def _tidy(parameters: list[Any]) -> None:
    """Only for help, after which nothing runs: it overwrites defaults and spellings."""
    for parameter in parameters:
        if isinstance(parameter, TyperOption) and parameter.is_flag:
            parameter.metavar = ""  # not <bool>: a flag takes no value
            parameter.opts = parameter.opts[:1]  # other spellings would crowd out the text
            parameter.secondary_opts = parameter.secondary_opts[:1]
        if isinstance(parameter.show_default, str):  # which Typer would put in brackets
            parameter.default = parameter.show_default
            parameter.show_default = True


class _Command(TyperCommand):
    """A command whose help shows flags and defaults as they are typed."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _tidy(self.get_params(ctx))
        super().format_help(ctx, formatter)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = ["[OPTIONS]"]
        for argument in self.params:
            if isinstance(argument, TyperArgument):
                name = argument.metavar or str(argument.name).upper()
                if argument.nargs == -1 and not argument.metavar:
                    name += "..."
                pieces.append(name if argument.required else f"[{name}]")
        return pieces


class _Group(TyperGroup):
    """A group whose help shows flags as they are typed."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        _tidy(self.get_params(ctx))
        super().format_help(ctx, formatter)


def use_plain_help(app: Typer) -> None:
    """Applies to every command that `app` and its groups have by now."""
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance:
            use_plain_help(group.typer_instance)
