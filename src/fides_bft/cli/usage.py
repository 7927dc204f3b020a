"""How commands show their help, and read words that begin with a dash.

Click's own classes are `Any` here, since where they live depends on Typer's release.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import typer
from typer.core import TyperCommand, TyperGroup

_F = TypeVar("_F", bound=Callable[..., Any])
_NEGATIVE = re.compile(r"-[0-9.,]+")


class App(typer.Typer):
    def __init__(self, help: str) -> None:
        super().__init__(
            cls=_Group,
            help=help,
            no_args_is_help=True,
            add_completion=False,
            pretty_exceptions_enable=False,
            rich_markup_mode=None,
            context_settings={"help_option_names": ["-h", "--help"]},
        )

    def command(self, name: str | None = None, **settings: Any) -> Callable[[_F], _F]:
        return super().command(name, cls=_Command, **settings)


class _Group(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Under their headings, each with its whole first sentence, however narrow the terminal."""
        sections = defaultdict(list)
        for name, command in self.commands.items():
            heading = getattr(command, "rich_help_panel", None)
            summary = re.split(r"(?<=\.)\s", command.help or "")[0]
            sections[heading if isinstance(heading, str) else "Commands"].append((name, summary))
        width = max(map(len, self.commands))
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl([(name.ljust(width), summary) for name, summary in rows])


class _Command(TyperCommand):
    def _arguments(self) -> list[Any]:
        return [each for each in self.params if each.param_type_name == "argument"]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """As the manual writes them. Typer would add braces, and double the brackets."""
        return ["[OPTIONS]", *(each.metavar for each in self._arguments())]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        arguments = [(each.metavar, each.help or "") for each in self._arguments()]
        options = [
            each.get_help_record(ctx)
            for each in self.get_params(ctx)
            if each.param_type_name == "option"
        ]
        for heading, rows in ("Arguments", arguments), ("Options", [*filter(None, options)]):
            if rows:
                with formatter.section(heading):
                    formatter.write_dl(rows)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """A negative number is an argument. Any other unknown word could be a mistyped option."""
        self.make_parser(ctx).parse_args(["0" if _NEGATIVE.fullmatch(w) else w for w in args])
        ctx.ignore_unknown_options = True  # Only the numbers are left for it to let through.
        return super().parse_args(ctx, args)


def remedy(error: Any) -> str:
    """The second line of a usage error."""
    path = error.ctx.command_path if error.ctx else "fides"
    if type(error).__name__ == "NoSuchOption" and error.ctx and not error.possibilities:
        command = error.ctx.command
        if isinstance(command, _Group):
            return f"Options go after the command's name. See `{path} --help`."
        if command._arguments():
            return f"See `{path} --help`. Arguments that begin with - go last, after --."
    return f"See `{path} --help`."
