"""The files that a job's model reads. Loads no JAX."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ububu_dist.errors import InputError
from ububu_dist.job.specs import ModelSpec, PythonSpec, TableSpec

_FILE_KEYS = ("program", "data", "labels", "predict")


def split_entry(entry: str) -> tuple[str, str]:
    path, _, function = entry.rpartition(":")
    if not path or not function.isidentifier():
        raise InputError(f'model.entry = "{entry}" must name a file and a function, as in "model.py:build".')
    return path, function


def resolve_paths(spec: ModelSpec, base: str) -> ModelSpec:
    """Make the spec's paths, which are relative to the folder `base`, absolute. URIs are left alone."""

    def absolute(path: str) -> str:
        return os.path.abspath(os.path.join(base, os.path.expanduser(path)))

    def existing(key: str, path: str) -> str:
        if "://" in path:
            return path
        is_table = key in ("data", "predict") and isinstance(spec, TableSpec)  # which may be a folder
        if not (os.path.exists if is_table else os.path.isfile)(absolute(path)):
            raise InputError(
                f'model.{key}: there is no file "{absolute(path)}". Paths are relative to the job file; '
                "correct the path or put the file there."
            )
        return absolute(path)

    if isinstance(spec, PythonSpec):
        path, function = split_entry(spec.entry)
        args = _map_text(spec.args, lambda text: absolute(text) if os.path.isfile(absolute(text)) else text)
        return spec.model_copy(update={"entry": f"{existing('entry', path)}:{function}", "args": args})
    resolved = {
        key: _map_text(getattr(spec, key), lambda path, key=key: existing(key, path))  # type: ignore[misc]
        for key in _FILE_KEYS
        if hasattr(spec, key)
    }
    return spec.model_copy(update=resolved)


def files_by_role(spec: ModelSpec) -> dict[str, str]:
    """The files of a spec with resolved paths, keyed by the job key that names each, such as "data"."""
    if isinstance(spec, PythonSpec):
        named = {
            role: text
            for role, text in _texts("args", spec.args)
            if os.path.isabs(text) and os.path.isfile(text)
        }
        return {"entry": split_entry(spec.entry)[0]} | named
    return dict(found for key in _FILE_KEYS for found in _texts(key, getattr(spec, key, None)))


def input_files(spec: ModelSpec) -> list[str]:
    return list(files_by_role(spec).values())


def replace_paths(document: Any, new: Mapping[str, str]) -> Any:
    """A copy of a dumped job with its paths replaced as `new` says, also within `entry = "FILE:build"`."""

    def renamed(text: str) -> str:
        file, _, function = text.rpartition(":")
        return f"{new[file]}:{function}" if file in new else new.get(text, text)

    return _map_text(document, renamed)


def _map_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _map_text(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_map_text(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def _texts(role: str, value: Any) -> Iterator[tuple[str, str]]:
    """Every string within a nested value, with its key path, such as `args.files[0]`."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _texts(f"{role}.{key}", item)
    elif isinstance(value, list):
        for position, item in enumerate(value):
            yield from _texts(f"{role}[{position}]", item)
    elif isinstance(value, str):
        yield role, value
