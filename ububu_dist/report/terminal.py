"""A result as a short table, whatever its dimension."""

from ububu_dist.multilevel.result import Result
from ububu_dist.report.cells import columns, count, figure, short_name
from ububu_dist.report.summary import NO_ESTIMATE, status_line, variance_lines, worst_ess_line

_ROWS = 12


def render(result: Result, every_row: bool = False) -> str:
    if not result.reduction.replicates:
        return f"{status_line(result)}\n{NO_ESTIMATE}"
    found, total = result.estimates, len(result.names)
    shown = sorted(result.select_rows(total if every_row else _ROWS, worst=1))
    table = [("quantity", "mean", "mcse", "sd", "sd mcse", "ESS")]
    for at in shown:
        mean, sd = figure(found.mean[at], found.mcse[at]), figure(found.sd[at], found.sd_mcse[at])
        errors = [figure(error[at], error[at]) for error in (found.mcse, found.sd_mcse)]
        table.append((short_name(result.names[at]), mean, errors[0], sd, errors[1], count(found.ess[at])))
    lines = [status_line(result), "", columns(table)]
    if len(shown) < total:
        lines.append(f"... and {total - len(shown):,} more: `ububu summary` lists all with --all or --csv.")
    lines += ["", worst_ess_line(result), *variance_lines(result.reduction.moments, found.variance_share)]
    return "\n".join(lines)
