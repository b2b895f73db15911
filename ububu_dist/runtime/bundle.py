"""The working directory of a submitted job: the job, its model and its small data."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from shlex import quote

import tomli_w

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.source import included_files
from ububu_dist.job.inputs import input_files, replace_paths, split_entry
from ububu_dist.job.options import Job
from ububu_dist.job.specs import PythonSpec, StanSpec

JOB_FILE = "job.toml"
LAUNCHER = "launch.sh"
RESULT_MARK = "--- ububu result ---"
_MOST_BYTES = 95 << 20  # Ray refuses more than 100 MiB

# Ray merges a job's two streams, so stdout is held back and printed last, below a mark.
_LAUNCH = """\
for python in python python3 {python}; do
    "$python" -c 'import importlib.util as i; exit(not i.find_spec("ray"))' 2>/dev/null && break
done
trap : INT TERM
result=$("$python" -m ububu_dist "$@")
code=$?
printf '\\n%s\\n%s\\n' '{mark}' "$result"
exit $code
"""


def stage(job: Job, included: Sequence[str], folder: Path) -> None:
    files = _local_files(job, included)
    _check_size(files)
    # The files keep their places relative to each other, so that a model finds the files beside it.
    folders = [Path(each) for each in (input_files(job.model) if job.model else []) if os.path.isdir(each)]
    root = os.path.commonpath([each.parent for each in (*files, *folders)]) if files else ""
    moved = {str(file): str("files" / file.relative_to(root)) for file in files}
    for source, target in moved.items():
        (folder / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, folder / target)
    moved |= {str(each): str("files" / each.relative_to(root)) for each in folders if files}
    document = replace_paths(job.model_dump(exclude_none=True), moved)
    (folder / JOB_FILE).write_text(tomli_w.dumps(document), encoding="utf-8")
    (folder / LAUNCHER).write_text(_LAUNCH.format(python=quote(sys.executable), mark=RESULT_MARK))


def _local_files(job: Job, included: Sequence[str]) -> list[Path]:
    files = [Path(file) for file in (input_files(job.model) if job.model else []) if "://" not in file]
    if isinstance(job.model, PythonSpec) and (entry := Path(split_entry(job.model.entry)[0])).is_file():
        files += _neighbours(entry)
    if isinstance(job.model, StanSpec) and "://" not in job.model.program:
        files += map(Path, included_files(job.model.program))
    for path in map(Path, map(os.path.abspath, included)):
        if not path.exists():
            raise InputError(f"--include {path}: no such file or folder. Check the path.")
        files.append(path)
    return sorted({found for path in files for found in (_walk(path) if path.is_dir() else [path])})


def _neighbours(entry: Path) -> list[Path]:
    """The files beside or below a model's file that it names, directly or through another named file."""
    unnamed = set(_walk(entry.parent)) - {entry}
    named, unread = [], [entry]
    while unread:
        source = unread.pop().read_text(errors="replace")
        words = set(re.findall(r"\w+", source))
        for file in sorted(unnamed):
            module = file.parent.name if file.name == "__init__.py" else file.stem
            if (
                module in words
                if file.suffix == ".py"
                else re.search(rf"['\"/]{re.escape(file.name)}['\"]", source)
            ):
                unnamed.remove(file)
                named.append(file)
                unread += [file] * (file.suffix == ".py")
    return named


def _walk(folder: Path) -> Iterator[Path]:
    """The files under a folder, except hidden files, caches, virtual environments and run directories."""
    for parent, folders, names in os.walk(folder):
        if "pyvenv.cfg" in names or "conda-meta" in folders or ("run.json" in names and "setup" in folders):
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith((".", "__pycache__"))]
        yield from (path for name in names if name[0] != "." and (path := Path(parent, name)).is_file())


def _check_size(files: list[Path]) -> None:
    sizes = {file: file.stat().st_size for file in files}
    if sum(sizes.values()) > _MOST_BYTES:
        raise InputError(
            f"The job's files come to {sum(sizes.values()) >> 20} MiB; at most {_MOST_BYTES >> 20} can be "
            f"shipped. Give {max(sizes, key=sizes.__getitem__)} by a URI that the cluster's head can read, "
            "such as s3://bucket/file or file:///shared/file."
        )
