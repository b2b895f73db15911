"""The `ububu` command. A command is a module here with a function `command`, listed below.

Commands import what they need inside that function, so that `--help` stays quick.
"""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from ububu_dist import __version__
from ububu_dist.errors import UbubuError, require_platform

COMMANDS = (
    "run",
    "resume",
    "status",
    "summary",
    "verify",
    "report",
    "plan",
    "compare",
    "sample",
    "evidence",
    "cross-validate",
    "submit",
    "doctor",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Unbiased posterior expectations by multilevel kinetic Langevin Monte Carlo, on JAX and Ray."""
    require_platform()


def build_app() -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        app.command(name)(import_module(f"{__name__}.{name.replace('-', '_')}").command)
    return app


def main(arguments: list[str] | None = None) -> None:
    atexit.register(gc.freeze)  # or the garbage collection at exit spends half a second on JAX's objects
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="ububu")
    except UbubuError as error:
        from ububu_dist.base.text import printable

        print(printable(" ".join([f"Error: {error}", *getattr(error, "__notes__", [])])), file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        sys.exit("Error: out of memory. Use a smaller model, fewer workers or a larger machine.")
    except BrokenPipeError:
        # The reader closed the pipe, as `| head` does. Redirect stdout, or Python reports it again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
