"""Validate a parsed job file. Each error message gives the key, the cause and a remedy."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from pydantic import ValidationError

from ububu_dist.errors import InputError
from ububu_dist.job.options import Estimator, Job, Resources
from ububu_dist.job.section import Section
from ububu_dist.job.specs import ModelSpec

SPECS: dict[str, type[Section]] = {
    kind: spec
    for spec in get_args(get_args(ModelSpec)[0])
    for kind in get_args(spec.model_fields["kind"].annotation)
}


_OTHER_MODELS = 'For any other model, use kind = "stan", or kind = "python" with NumPyro or PyMC.'


def validate(document: dict[str, Any], name: str) -> Job:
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
    """Raise InputError for a boolean in place of a number, because pydantic would read `true` as 1."""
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
            return f"model.kind is missing. Add one of: {', '.join(SPECS)}."
        case "union_tag_invalid":
            kind = fault["ctx"]["tag"]
            return f'unknown model.kind "{kind}". {suggest(kind, SPECS)} {_OTHER_MODELS}'
        case "value_error":
            return f"[{place}] {fault['ctx']['error']}"
        case "model_type" | "model_attributes_type":
            return f"{place} must be a section. Write it as [{place}], with its keys below."
    return f"{place} = {fault['input']!r:.60}: {fault['msg'].replace('Input', 'it', 1)}."


def section_fields(section: list[str], document: dict[str, Any]) -> Mapping[str, Any]:
    model = document.get("model")
    kind = str(model.get("kind")) if isinstance(model, dict) else ""
    owners = {"": Job, "estimator": Estimator, "resources": Resources, "model": SPECS.get(kind)}
    owner = owners.get(".".join(section))
    return owner.model_fields if owner else {}


def _suggest_key(keys: list[str], document: dict[str, Any]) -> str:
    if keys == ["model", "data"] and document["model"].get("kind") == "gaussian":
        return 'The gaussian kind is a test target, and takes no data. For a regression, use kind = "linear".'
    for section in ([], ["model"], ["estimator"], ["resources"]):
        if keys[-1] in section_fields(section, document):
            return f"It belongs under [{section[0]}]." if section else "It belongs above the first section."
    return suggest(keys[-1], section_fields(keys[:-1], document))


def suggest(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f'Did you mean "{nearest[0]}"?' if nearest else f"Choose from: {', '.join(known)}."
