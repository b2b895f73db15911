import pytest

from benchmarks.faults import undisturbed, write_job


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    return write_job(tmp_path_factory.mktemp("job"), 24)


@pytest.fixture(scope="session")
def reference(job):
    """The result on two workers of a private Ray."""
    return undisturbed(job, job.parent / "reference")
