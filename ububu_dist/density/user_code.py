"""Calling users' code, and showing their own line when it fails."""

import inspect
import site
import sysconfig
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from ububu_dist.errors import ModelCodeError, UbubuError, install_remedy

_EXTRAS = {"numpyro": "numpyro", "pymc": "pymc", "pytensor": "pymc", "bambi": "pymc"}  # by module


class CallbackLog:
    """The last exception of a model's callbacks in this process, and the time that they have taken."""

    latest: ModelCodeError | None = None  # quoted in the error message if the run later fails
    seconds = 0.0


@cache
def _library_roots() -> tuple[Path, ...]:
    paths = sysconfig.get_paths()
    roots = [paths["stdlib"], paths["purelib"], *site.getsitepackages(), site.getusersitepackages()]
    return (*(Path(root).resolve() for root in roots), Path(__file__).resolve().parents[1])


@cache
def is_users(filename: str) -> bool:
    """Whether a source file is the user's own: not Python's, an installed package's or ours."""
    path = Path(filename).resolve()
    installed = "site-packages" in path.parts or any(path.is_relative_to(root) for root in _library_roots())
    return not installed and not filename.startswith(("<frozen", "<string>"))


def users_line(frames: Iterable[Any]) -> str:
    """Quote the last frame of a traceback that is in the user's own code. Returns "" if there is none."""
    last = [frame for frame in frames if is_users(frame[0])][-1:]
    return "".join(f"\n  {file}, line {line}, in {name}\n    {text or ''}" for file, line, name, text in last)


@contextmanager
def blaming_user(what: str) -> Iterator[None]:
    """Turn an exception into a short ModelCodeError that starts with `what` and shows the user's line."""
    try:
        yield
    except (UbubuError, MemoryError):
        raise
    except Exception as error:
        place = users_line(traceback.extract_tb(error.__traceback__))
        if isinstance(error, SyntaxError):
            place = f"\n  {error.filename}, line {error.lineno}\n    {(error.text or '').strip()}"
        cause = "\n".join(str(error).splitlines()[:3])
        remedy = "Fix that line." if place else "Fix the model."
        if "Tracer" in type(error).__name__ or "Concretization" in type(error).__name__:
            remedy = "The model is traced by JAX: use jax.numpy, and jnp.where in place of if."
        elif "callbacks do not support JVP" in cause:
            cause = "a callback has no derivative."
            remedy = "Give it one with jax.custom_vjp, whose rule may be a callback too."
        elif "float32" in cause and "float64" in cause:
            remedy = "The model runs in both precisions: take each dtype from an argument, as in x.dtype."
        elif isinstance(error, ModuleNotFoundError) and error.name in _EXTRAS:
            remedy = install_remedy(_EXTRAS[error.name])
        elif isinstance(error, ModuleNotFoundError):
            remedy = "Install it on every node. Import neighbouring files at the top of the model file."
        raise ModelCodeError(f"{what} raised {type(error).__name__}: {cause}{place}\n{remedy}") from None


def call(function: Callable[..., Any], params: Any, data: Any) -> Any:
    """Call `function(params, data)`, or `function(params)` if that is how it is written."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return function(params, data)

    def takes(*arguments: Any) -> bool:
        try:
            signature.bind(*arguments)
        except TypeError:
            return False
        return True

    alone = takes(params) and (data is None or not takes(params, data))
    return function(params) if alone else function(params, data)
