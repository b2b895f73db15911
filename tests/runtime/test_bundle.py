import pandas as pd
import pytest

from benchmarks.faults import write_job
from ububu_dist.data.source import digest
from ububu_dist.errors import InputError
from ububu_dist.job.file import load_job
from ububu_dist.runtime.bundle import stage


@pytest.fixture
def folders(tmp_path):
    for name in ("home", "staged"):
        (tmp_path / name).mkdir()
    return tmp_path / "home", tmp_path / "staged"


def test_only_what_the_model_names_is_shipped(folders):
    home, staged = folders
    job = write_job(home, 4)
    (home / "density.py").write_text("from tools.deep import x\nTABLE = 'data/table.csv'")
    wanted = ["tools/__init__.py", "tools/deep.py", "data/table.csv", "extra/asked.bin"]
    for name in [*wanted, ".env", "private.txt", "unrelated.py", "env/pyvenv.cfg", "env/deep.py"]:
        (home / name).parent.mkdir(exist_ok=True)
        (home / name).touch()
    stage(load_job(job), [str(home / "extra")], staged)
    shipped = {
        str(file.relative_to(staged / "files")) for file in staged.glob("files/**/*") if file.is_file()
    }
    assert shipped == {"model.py", "density.py", "shapes.txt", *wanted}
    moved = load_job(staged / "job.toml")
    assert moved.model.args == {"shapes": str(staged / "files" / "shapes.txt")}
    assert moved.estimator == load_job(job).estimator


def test_large_data_must_go_by_uri(folders):
    home, staged = folders
    with open(home / "big.csv", "wb") as file:
        file.truncate(200 << 20)
    (home / "job.toml").write_text('[model]\nkind = "logistic"\ndata = "big.csv"\nresponse = "y"')
    with pytest.raises(InputError, match=r"big\.csv by a URI"):
        stage(load_job(home / "job.toml"), [], staged)
    stage(load_job(home / "job.toml", ["model.data=s3://bucket/big.csv"]), [], staged)
    assert load_job(staged / "job.toml").model.data == "s3://bucket/big.csv"


def test_a_folder_of_parquet_files_is_shipped_as_the_same_table(folders):
    home, staged = folders
    pd.DataFrame({"x": [1.0, 2, 4], "y": [0, 1, 0], "year": 2020}).to_parquet(
        home / "rows", partition_cols="year"
    )
    (home / "job.toml").write_text('[model]\nkind = "logistic"\ndata = "rows/"\nresponse = "y"')
    stage(load_job(home / "job.toml"), [], staged)
    moved = load_job(staged / "job.toml").model.data
    assert (moved, digest(moved)) == (str(staged / "files" / "rows"), digest(str(home / "rows")))
