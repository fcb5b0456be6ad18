"""The table of commands, and the exit status that each kind of failure gives."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module, metadata
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from hwif import EndpointError, FrontEndError, KeyFileError
from hwif.text import printable
from twin.cli.output import say
from twin.errors import InputError

COMMANDS = (
    "gui",
    "run",
    "replay",
    "export",
    "report",
    "design",
    "serve",
    "conform",
    "keys",
    "calibrate",
    "study",
    "bench",
    "plugins",
)
"""Each is the function of that name in the module of that name."""


@contextmanager
def _printable_usage_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Not by its class, which is click's or typer's own, depending on the release.
        if isinstance(message := vars(error).get("message"), str):
            vars(error)["message"] = printable(message)
        raise


class _Commands(TyperGroup):
    """A usage error quotes the word that is wrong, which may be any file's name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        with _printable_usage_errors():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with _printable_usage_errors():
            return super().invoke(ctx)


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit status: 0 done, 1 expectation or limit not met, 2 bad input, 3 link or device fault.",
)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"fdtwin {metadata.version('fdtwin')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """A digital twin of a sub-THz full-duplex node. With no command, it opens the console."""


def _with_exit_status(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        try:
            command(*arguments, **options)
        except (InputError, EndpointError, KeyFileError, FrontEndError) as error:
            say(f"Error: {error}", err=True)
            raise typer.Exit(3 if isinstance(error, FrontEndError) else 2) from None
        except KeyboardInterrupt:
            say("Interrupted.", err=True)
            raise typer.Exit(130) from None

    return guarded


for _name in COMMANDS:
    app.command(_name)(_with_exit_status(getattr(import_module(f"twin.cli.{_name}"), _name)))
