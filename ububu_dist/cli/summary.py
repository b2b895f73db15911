import sys
from typing import Annotated

from typer import Option

from ububu_dist.cli.options import Directory, Json
from ububu_dist.errors import InputError


def command(
    directory: Directory,
    as_json: Json = False,
    as_csv: Annotated[bool, Option("--csv", help="Print every quantity as CSV.")] = False,
    every_row: Annotated[bool, Option("--all", help="List every quantity in the table.")] = False,
    quantiles: Annotated[
        list[float] | None, Option("--quantile", metavar="P", help="List this quantile. May be repeated.")
    ] = None,
) -> None:
    """Print a run's estimates."""
    from ububu_dist.cli.output import print_result, print_stored
    from ububu_dist.report.csv_table import write_csv
    from ububu_dist.report.voice import Voice
    from ububu_dist.store.fits import load_stored

    if as_json and as_csv:
        raise InputError("--json and --csv are two formats. Give one.")
    if not (as_csv or quantiles):
        print_stored(directory, as_json, every_row)
        return
    result = load_stored(directory)
    result = result.listing(quantiles) if quantiles else result
    if not as_csv:
        print_result(result, as_json, every_row)
        return
    write_csv(result, sys.stdout)
    Voice().notices(result.warnings)
