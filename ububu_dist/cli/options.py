"""Arguments and options that several commands share."""

from typing import Annotated

from typer import Argument, Option

JobFile = Annotated[str, Argument(metavar="JOB", help="A TOML job file.")]
Directory = Annotated[str, Argument(metavar="DIR", help="A run directory: a path or a URI.")]
Out = Annotated[str, Option("--out", metavar="DIR", help="The run directory: a path or a URI.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Replace a key of the job, such as estimator.chains=128."),
]
Replicates = Annotated[int | None, Option(metavar="R", help="Extend the run to this many replicates.")]
Workers = Annotated[int | None, Option(metavar="W", help="Default: one per GPU, else one per core.")]
Gpus = Annotated[float | None, Option(metavar="G", help="From 0 to 1. Default: 1 where there are GPUs.")]
Address = Annotated[
    str | None,
    Option(
        metavar="ADDR",
        help="A running Ray cluster. Default: RAY_ADDRESS, else a private Ray, unless the run is brief.",
    ),
]
Inline = Annotated[bool, Option("--inline", help="Work in this process, without Ray.")]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
