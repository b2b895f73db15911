"""Printing that several commands share."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from ububu_dist.errors import NumericalError, UbubuError
from ububu_dist.multilevel.result import Result
from ububu_dist.report.progress import Voice
from ububu_dist.report.terminal import printable, render
from ububu_dist.store.outcome import load_document


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def print_result(result: Result, as_json: bool, every_row: bool = False) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print(render(result, every_row), flush=True)
    Voice().notices(result.warnings)


def print_stored(directory: str, as_json: bool, every_row: bool = False) -> None:
    from ububu_dist.store.directory import RunDirectory
    from ububu_dist.store.outcome import load_result

    if RunDirectory.open(directory).manifest.setup is not None:
        print_result(load_result(directory), as_json, every_row)
        return
    document = load_document(directory)
    if as_json:
        print_json(document)
    else:
        lines = [notice["message"] for notice in document["warnings"]]
        print(printable("\n".join([f"{document['status'].capitalize()}: no tasks are planned yet.", *lines])))


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Whatever a user's model or a library prints must not mix with the results."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


@contextmanager
def json_on_failure(directory: str, as_json: bool) -> Iterator[None]:
    """A run that fails or is stopped still gives its document, with that status."""
    try:
        yield
    except (NumericalError, KeyboardInterrupt) as error:
        status = "failed" if isinstance(error, NumericalError) else "partial"
        with suppress(UbubuError):
            if as_json and (document := load_document(directory))["status"] == status:
                print_json(document)
        raise
