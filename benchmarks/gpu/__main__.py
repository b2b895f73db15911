"""Whether the package is right on this machine's GPU, and how fast, in under 9 minutes.

    python -m benchmarks.gpu [--quick]

It needs no Ray, no network and no other data. Each row runs in a process of its own, so that one which fails
or hangs costs no other. The exit code is 0 if every row was sound. --quick is for a CPU: it runs small
sizes, and NUTS on one of them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import textwrap
import time
from pathlib import Path
from typing import Any

NAMES = ("digits", "hierarchy", "field", "gaussian", "clicks")
_SECONDS, _ROW_SECONDS = 530.0, 180.0  # in all, and for one row


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    quick, began, rows = parser.parse_args().quick, time.monotonic(), []

    def run(title: str, kind: str, **arguments: Any) -> dict[str, Any]:
        start = time.monotonic()
        rows.append(row := _row(kind, arguments, min(began + _SECONDS - start, _ROW_SECONDS)))
        print(f"{title}: {'ok' if row['sound'] else 'FAILED'}, {time.monotonic() - start:.0f} s")
        print(textwrap.indent(row["text"], "    "), flush=True)
        return row

    run("doctor", "doctor")
    with tempfile.TemporaryDirectory() as folder:
        given = {name: {"name": name, "quick": quick, "starts": f"{folder}/{name}.npy"} for name in NAMES}
        # The checks of correctness come first, in case the time runs out.
        found = {name: run(name, "ours", **given[name]) for name in NAMES}
        for name, row in list(found.items())[: 1 if quick else None]:
            if "pace" in row:
                run(f"{name} beside NUTS", "peer", **given[name], pace=row["pace"], dtype=row["dtype"])
    failed = sum(not row["sound"] for row in rows)
    print(f"{len(rows) - failed} of {len(rows)} rows were sound, in {time.monotonic() - began:.0f} s.")
    return int(failed > 0)


def _row(kind: str, arguments: dict[str, Any], seconds: float) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.gpu.rows", kind, json.dumps(arguments)]
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=max(seconds, 0), cwd=Path(__file__).parents[2]
        )
    except subprocess.TimeoutExpired:
        return {"text": "It ran out of time.", "sound": False}
    if done.returncode:
        return {"text": "\n".join(done.stderr.splitlines()[-25:]), "sound": False}
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    sys.exit(main())
