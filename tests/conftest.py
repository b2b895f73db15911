import os
from pathlib import Path

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:
    # A parallel run has a process for each core, so further threads would only wait for each other.
    os.environ |= {"NPROC": "1", "OPENBLAS_NUM_THREADS": "1"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """In a parallel run, a file's tests share a process and its compiled code. Clusters run one at a time."""
    for item in items:
        if item.path.parent.name == "pilot" or item.path.stem == "test_manual":
            continue  # they are slow and share nothing, so singly they even out the end of the run
        group = "clusters" if item.path.parent.name in ("runtime", "deploy") else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which the repository does not hold."""
    folder = Path(os.environ.get("UBUBU_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set UBUBU_DATA to the folder of public data sets")
    return folder
