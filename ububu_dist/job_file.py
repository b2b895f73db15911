"""From a TOML file, `--set` overrides or keyword arguments to a validated job."""

import difflib
import os
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from pydantic import ValidationError

from ububu_dist.data.text import decode
from ububu_dist.errors import InputError
from ububu_dist.job import MAX_JOB_FILE_BYTES, Estimator, Job, ModelSpec, Resources, Section

_SPECS: dict[str, type[Section]] = {
    kind: spec
    for spec in get_args(get_args(ModelSpec)[0])
    for kind in get_args(spec.model_fields["kind"].annotation)
}
_RIVALS = {"replicates": "target_ess", "target_ess": "replicates"}


def load_job(path: str | os.PathLike[str], overrides: Sequence[str] = (), **options: Any) -> Job:
    """The job in a file, with its paths made absolute. `options` are as for `job_from_options`."""
    from ububu_dist.models.inputs import resolve_paths

    name = os.path.expanduser(path)
    document = _read(name)
    for override in overrides:
        _assign(document, *_parse_override(override, document))
    job = _validate(_with_options(document, options), name)
    if job.model is None:
        raise InputError(f"{name}: there is no [model] section. Add one, with a kind: {', '.join(_SPECS)}.")
    return job.model_copy(update={"model": resolve_paths(job.model, os.path.dirname(os.path.abspath(name)))})


def job_from_options(**options: Any) -> Job:
    """A job without a model, from `seed` and the `[estimator]` and `[resources]` keys. None means unset."""
    return _validate(_with_options({}, options), "Options")


def with_resources(job: Job, **options: Any) -> Job:
    given = job_from_options(**options).resources.model_dump(exclude_none=True)
    return job.model_copy(update={"resources": job.resources.model_copy(update=given)})


def replace_paths(value: Any, new: Mapping[str, str]) -> Any:
    """A dumped job with other names for its files, which includes the file in `entry = "FILE:build"`."""
    if isinstance(value, dict):
        return {key: replace_paths(item, new) for key, item in value.items()}
    if isinstance(value, list):
        return [replace_paths(item, new) for item in value]
    if not isinstance(value, str):
        return value
    file, _, function = value.rpartition(":")
    return f"{new[file]}:{function}" if file in new else new.get(value, value)


def _read(name: str) -> dict[str, Any]:
    try:
        with open(name, "rb") as stream:
            raw = stream.read(MAX_JOB_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}. Give the path of a TOML job file.") from error
    if len(raw) > MAX_JOB_FILE_BYTES:
        raise InputError(f"{name}: this is too large for a job file. Give the TOML file, not the data.")
    try:
        return tomllib.loads(decode(raw, name).replace("\r\n", "\n").replace("\r", "\n"))
    except (ValueError, RecursionError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{name}: not valid TOML: {error}. Write each key as `key = value`, with text in quotes and "
            "Windows paths in single quotes."
        ) from error


def _parse_override(override: str, document: dict[str, Any]) -> tuple[list[str], Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    keys = key.split(".")
    if not equals or not all(keys):
        raise InputError(f"--set {override}: expected KEY=VALUE, such as estimator.chains=128.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return keys, text
    # A column may be called 2024 or true, and the shell has already taken any quotes.
    field = _fields(keys[:-1], document).get(keys[-1])
    takes_text = field is not None and str in (field.annotation, *get_args(field.annotation))
    return keys, text if takes_text and not isinstance(value, str | list) else value


def _with_options(document: dict[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    homes = {key: ["estimator", key] for key in Estimator.model_fields}
    homes |= {key: ["resources", key] for key in Resources.model_fields} | {"seed": ["seed"]}
    for key, value in options.items():
        if key not in homes:
            raise InputError(f'Unknown option "{key}". {_suggest(key, homes)}')
        if value is not None:
            _assign(document, homes[key], value, drop_rival=options.get(_RIVALS.get(key, "")) is None)
    return document


def _assign(document: dict[str, Any], keys: list[str], value: Any, drop_rival: bool = True) -> None:
    table = document
    for key in keys[:-1]:
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f'Cannot set {".".join(keys)}: "{key}" is a value, not a section.')
    table[keys[-1]] = value
    # Both size the run, so the one given last replaces the job's.
    if drop_rival and keys[:-1] == ["estimator"] and keys[-1] in _RIVALS:
        table.pop(_RIVALS[keys[-1]], None)


def _validate(document: dict[str, Any], name: str) -> Job:
    try:
        job = Job.model_validate(document)
    except ValidationError as error:
        # A misspelt key also shows as a missing one, so unknown keys come first.
        faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        lines = dict.fromkeys(f"{name}: {_explain(fault, document)}" for fault in faults[:5])
        raise InputError("\n".join(lines)) from None
    _refuse_booleans(job, document, f"{name}: ")
    return job


def _refuse_booleans(section: Section, given: Mapping[str, Any], place: str) -> None:
    """pydantic would take `true` for 1."""
    for key, value in given.items():
        parsed = getattr(section, key)
        if isinstance(parsed, Section):
            _refuse_booleans(parsed, value, f"{place}{key}.")
        elif isinstance(value, bool) and not isinstance(parsed, bool):
            raise InputError(f"{place}{key} takes a number, not true or false.")


def _explain(fault: Mapping[str, Any], document: dict[str, Any]) -> str:
    keys = [str(key) for key in fault["loc"]]
    if keys[0] == "model":
        keys = keys[:1] + keys[2:3]  # pydantic adds the kind, and the branch of a union
    place = ".".join(keys)
    match fault["type"]:
        case "extra_forbidden":
            return f'unknown key "{place}". {_suggest_key(keys, document)}'
        case "missing":
            return f"{place} is missing. Add it."
        case "union_tag_not_found":
            return f"model.kind is missing. Add one of: {', '.join(_SPECS)}."
        case "union_tag_invalid":
            return f'unknown model.kind "{fault["ctx"]["tag"]}". {_suggest(fault["ctx"]["tag"], _SPECS)}'
        case "value_error":
            return f"[{place}] {fault['ctx']['error']}"
        case "model_type" | "model_attributes_type":
            return f"{place} must be a section. Write it as [{place}], with its keys below."
    return f"{place} = {fault['input']!r:.60}: {fault['msg'].replace('Input', 'it', 1)}."


def _fields(section: list[str], document: dict[str, Any]) -> Mapping[str, Any]:
    model = document.get("model")
    kind = str(model.get("kind")) if isinstance(model, dict) else ""
    owners = {"": Job, "estimator": Estimator, "resources": Resources, "model": _SPECS.get(kind)}
    owner = owners.get(".".join(section))
    return owner.model_fields if owner else {}


def _suggest_key(keys: list[str], document: dict[str, Any]) -> str:
    for section in ([], ["model"], ["estimator"], ["resources"]):
        if keys[-1] in _fields(section, document):
            return f"It belongs under [{section[0]}]." if section else "It belongs above the first section."
    return _suggest(keys[-1], _fields(keys[:-1], document))


def _suggest(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Choose from: {', '.join(known)}."
