"""From a TOML file, `--set` overrides or keyword arguments to a validated job."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, get_args

from ububu_dist.data.text import decode
from ububu_dist.errors import InputError
from ububu_dist.job.faults import SPECS, section_fields, suggest, validate
from ububu_dist.job.inputs import resolve_paths
from ububu_dist.job.options import MAX_JOB_FILE_BYTES, RUN_SIZES, Estimator, Job, Resources

_QUOTED_OR_ODD_SPACE = re.compile(
    r"""(?P<kept>\#[^\n]*|'{3}.*?'{3,5}|"{3}(?:\\.|[^\\])*?"{3,5}|'[^'\n]*'|"(?:\\.|[^"\\\n])*")|[^\S\x00-\x7f]|\u200b""",
    re.DOTALL,
)


def load_job(path: str | os.PathLike[str], overrides: Sequence[str] = (), **options: Any) -> Job:
    """Read and validate a job file, and make its paths absolute. Raises InputError if the job is invalid.

    `overrides` are the KEY=VALUE texts of `--set`. `options` are the keywords of `job_from_options`.
    """
    name = os.path.expanduser(path)
    document = _read(name)
    for override in overrides:
        _assign(document, *_parse_override(override, document))
    job = validate(_with_options(document, options), name)
    if job.model is None:
        raise InputError(f"{name}: there is no [model] section. Add one, with a kind: {', '.join(SPECS)}.")
    base = os.path.dirname(os.path.abspath(name))
    earlier = job.setup_from and _located(job.setup_from, base)
    return job.model_copy(update={"model": resolve_paths(job.model, base), "setup_from": earlier})


def _located(directory: str, base: str) -> str:
    return directory if "://" in directory else os.path.join(base, os.path.expanduser(directory))


def job_from_options(**options: Any) -> Job:
    """A job with no model, from `seed`, `start` and `[estimator]` or `[resources]` keys. None means unset."""
    return validate(_with_options({}, options), "Options")


def with_resources(job: Job, **options: Any) -> Job:
    given = job_from_options(**options).resources.model_dump(exclude_none=True)
    return job.model_copy(update={"resources": job.resources.model_copy(update=given)})


def _read(name: str) -> dict[str, Any]:
    try:
        with open(name, "rb") as stream:
            raw = stream.read(MAX_JOB_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Give the path of a TOML job file.") from error
    if len(raw) > MAX_JOB_FILE_BYTES:
        raise InputError(f"{name}: this is too large for a job file. Give the TOML file, not the data.")
    try:
        return tomllib.loads(_with_plain_spaces(decode(raw, name).replace("\r\n", "\n").replace("\r", "\n")))
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{name}: not valid TOML: {error}. Write each key as `key = value`, with text in quotes, true "
            "and false in lower case, and Windows paths in single quotes."
        ) from error


def _with_plain_spaces(text: str) -> str:
    """Replace Unicode spaces, which text copied from a web page often has, except in quotes and comments."""
    return _QUOTED_OR_ODD_SPACE.sub(lambda found: found["kept"] or " ", text)


def _parse_override(override: str, document: dict[str, Any]) -> tuple[list[str], Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    keys = key.split(".")
    if not equals or not all(keys):
        raise InputError(f"--set {override}: expected KEY=VALUE, such as estimator.chains=128.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return keys, text
    # A column may be called 2024 or true, and the shell has already removed any quotes.
    field = section_fields(keys[:-1], document).get(keys[-1])
    takes_text = field is not None and str in (field.annotation, *get_args(field.annotation))
    return keys, text if takes_text and not isinstance(value, str | list) else value


def _with_options(document: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    homes = {key: ["estimator", key] for key in Estimator.model_fields}
    homes |= {key: ["resources", key] for key in Resources.model_fields} | {
        "seed": ["seed"],
        "start": ["start"],
        "setup_from": ["setup_from"],
    }
    clashing = sum(options.get(key) is not None for key in RUN_SIZES) > 1
    for key, value in options.items():
        if key not in homes:
            raise InputError(f'Unknown option "{key}". {suggest(key, homes)}')
        if key == "setup_from" and isinstance(value, str | os.PathLike):
            value = _located(os.fspath(value), os.getcwd())
        if value is not None:
            _assign(document, homes[key], value, drop_rivals=not clashing)
    return document


def _assign(document: dict[str, Any], keys: list[str], value: Any, drop_rivals: bool = True) -> None:
    table = document
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f'Cannot set {".".join(keys)}: "{key}" is a value, not a section.')
    # Each key in RUN_SIZES sets the size of the run, so the one given last replaces the others.
    if drop_rivals and keys[:-1] == ["estimator"] and keys[-1] in RUN_SIZES:
        for rival in RUN_SIZES:
            table.pop(rival, None)
    table[keys[-1]] = value
