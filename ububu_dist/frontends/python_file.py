"""The `python` kind: a user's file with a function that builds a `Model`, or a dict of them."""

import importlib
import importlib.machinery
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from ububu_dist.density.model import HOW_TO_WRAP, Model
from ububu_dist.density.traced.placement import on_host
from ububu_dist.density.traced.shipping import users_modules
from ububu_dist.density.user_code import blaming_user
from ububu_dist.errors import InputError
from ububu_dist.job.inputs import split_entry
from ububu_dist.job.specs import PythonSpec

_MODULE_NAME = "_ububu_model"
_imported_by_last_model: set[str] = set()


def load_model(spec: PythonSpec) -> tuple[Model | Mapping[Any, Any], list[Path]]:
    """Run the user's file. Returns what it built, and the source files in its folder that it imported."""
    file, function = split_entry(spec.entry)
    path = Path(file)
    # Drop the modules that the last model imported: they may be another job's, or have been edited since.
    for name in _imported_by_last_model:
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    before = set(sys.modules)
    sys.path.insert(0, str(path.parent))
    try:
        # stdout is reserved for results, so whatever the user prints goes to stderr.
        with on_host(), redirect_stdout(sys.stderr), blaming_user(path.name):
            model = _build(path, function, spec)
    finally:
        # The folder stays at the end of the path, for imports inside the model's functions.
        sys.path.remove(str(path.parent))
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        added = [module for module in users_modules() if module.__name__ not in before]
        _imported_by_last_model.clear()
        _imported_by_last_model.update(module.__name__ for module in added)
    sources = (Path(str(module.__file__)) for module in added)
    return model, sorted(
        source for source in sources if source != path and source.is_relative_to(path.parent)
    )


def _build(path: Path, function: str, spec: PythonSpec) -> Model | Mapping[Any, Any]:
    loader = importlib.machinery.SourceFileLoader(_MODULE_NAME, str(path))
    module_spec = importlib.util.spec_from_file_location(_MODULE_NAME, path, loader=loader)
    assert module_spec is not None
    module = sys.modules[_MODULE_NAME] = importlib.util.module_from_spec(module_spec)
    # Compiled from the source each time: cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
    build = getattr(module, function, None)
    if not callable(build):
        raise InputError(f"{path} has no function {function}. Define it, or correct model.entry.")
    try:
        inspect.signature(build).bind(**spec.args)
    except TypeError as error:
        raise InputError(f"[model.args] does not fit {function}(): {error}. Correct the job file.") from None
    model = build(**spec.args)
    many = isinstance(model, Mapping) and all(
        isinstance(each, Model) or callable(each) for each in model.values()
    )
    if not isinstance(model, Model) and not many:
        raise InputError(
            f"{function}() in {path.name} returned {type(model).__name__}. Return a Model. {HOW_TO_WRAP}"
        )
    return model
