"""Printing that several commands share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ububu_dist.base.text import printable
from ububu_dist.errors import NumericalError, UbubuError
from ububu_dist.report.batch_summary import render_fits
from ububu_dist.report.summary import unplanned_line
from ububu_dist.report.terminal import render
from ububu_dist.report.voice import Voice
from ububu_dist.store.batch import open_stored_batch
from ububu_dist.store.directory import RunDirectory
from ububu_dist.store.fits import Fits, load_stored
from ububu_dist.store.outcome import load_document
from ububu_dist.ububu.multilevel.result import Result


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False), flush=True)


def print_result(result: Result | Fits, as_json: bool, every_row: bool = False) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print(
            render_fits(result, every_row) if isinstance(result, Fits) else render(result, every_row),
            flush=True,
        )
    Voice().notices(result.warnings)


def print_stored(directory: str, as_json: bool, every_row: bool = False) -> None:
    if open_stored_batch(directory) or RunDirectory.open(directory).manifest.setup is not None:
        print_result(load_stored(directory), as_json, every_row)
        return
    document = load_document(directory)
    if as_json:
        print_json(document)
    else:
        lines = [notice["message"] for notice in document["warnings"]]
        print(printable("\n".join([unplanned_line(document["status"]), *lines])))


@contextmanager
def json_on_failure(directory: str, as_json: bool) -> Iterator[None]:
    """With `--json`, print the run's document even after a numerical failure or an interrupt."""
    try:
        yield
    except (NumericalError, KeyboardInterrupt) as error:
        status = "failed" if isinstance(error, NumericalError) else "partial"
        with suppress(UbubuError):
            if as_json:
                batch = open_stored_batch(directory)
                if (document := Fits(batch).to_dict() if batch else load_document(directory))[
                    "status"
                ] == status:
                    print_json(document)
        raise
