"""Expected failures. Each message gives the cause and a remedy; each class has an exit code."""

import sys


def install_remedy(extra: str) -> str:
    """The advice to install an extra. pip keeps the installed package, and adds only what the extra needs."""
    return f'Run: pip install "ububu-dist[{extra}]"'


class UbubuError(Exception):
    """A failure that the command line reports without a traceback."""

    exit_code = 1


class InputError(UbubuError, ValueError):
    """The job, data, model or run directory cannot be used as given."""

    exit_code = 2


class NumericalError(UbubuError, ArithmeticError):
    """The posterior or the chains have a numerical problem that stops the run."""

    exit_code = 3


class ModelCodeError(InputError):
    """The user's own code raised an exception. The message shows their line; the call is never retried."""


def require_platform() -> None:
    """Raise InputError on Windows: file locks, signals and the clean-up of a private Ray need POSIX."""
    if sys.platform == "win32":
        raise InputError("ububu-dist runs on Linux and macOS. On Windows, install it inside WSL 2.")
