"""The output of `ububu plan`, as text."""

from typing import Any

from ububu_dist.report.cells import columns, count, duration

_LIMITS = {
    "work": "total work",
    "tail": "deepest tail",
    "task": "longest task",
    "driver": "driver",
    "compilation": "compilation",
}


def render_plan(document: dict[str, Any]) -> str:
    settings, memory = document["settings"], document["memory"]
    terms = [("term", "chains", "tasks", "steps", "worker time")] + [
        (
            term["name"],
            *(count(term[key]) for key in ("count", "tasks", "steps")),
            duration(term["worker_seconds"]),
        )
        for term in document["terms"]
    ]
    forecast = [("workers", "sampling time", "efficiency", "limited by")] + [
        (count(row["workers"]), duration(row["seconds"]), f"{row['efficiency']:.0%}", _LIMITS[row["limit"]])
        for row in document["forecast"]
    ]
    tails = ", ".join(f"{tail['count']:,} at {tail['finest_level']}" for tail in document["tails"])
    lines = [
        f"{settings['replicates']:,} replicates of {settings['chains']:,} chains, "
        f"in {document['tasks']:,} tasks.",
        "",
        columns(terms),
        "",
        f"Tails by finest level: {tails}."
        if tails
        else "The chains are Metropolised, so there are no levels.",
        f"Memory: {memory['worker_bytes'] / 1e6:,.0f} MB per worker. "
        f"Stored results: about {memory['stored_bytes'] / 1e6:,.1f} MB.",
        "",
        columns(forecast),
        "",
        f"Forecast for {document['workers']:,} worker{'s' * (document['workers'] != 1)}: "
        f"{duration(document['seconds']['sampling'])} of sampling, after set-up, at "
        f"{document['efficiency']:.0%} efficiency.",
    ]
    if (device := document.get("device")) and device["modelled"]:
        lines.append(
            f"These times are modelled from the {device['name'].upper()}'s data sheet, in batches of "
            f"{device['batch']:,} chains. Nothing ran on one."
        )
    if document["too_small"]:
        lines.append(document["too_small"])
    if document["tail_limits_from"]:
        lines.append(f"From {document['tail_limits_from']:,} workers on, the deepest tail is the limit.")
        lines.append(_advice(document["advice"]))
    return "\n".join(lines)


def _advice(advice: dict[str, Any] | None) -> str:
    if advice is None:
        return "No larger level_decay (φ_N) would clearly shorten it; fewer samples and more chains would."
    return (
        f"With --set estimator.level_decay={advice['level_decay']:g} (φ_N), "
        f"{advice['workers']:,} workers would take {duration(advice['seconds'])}, "
        "with somewhat more variance from the fine levels."
    )
