from ububu_dist.cli.options import Directory, Json


def command(directory: Directory, as_json: Json = False) -> None:
    """Show a run's progress, and the estimate so far."""
    from ububu_dist.cli.output import print_stored

    print_stored(directory, as_json)
