import gzip

import numpy as np
import pandas as pd
import pytest

from ububu_dist.data.regression import read_regression
from ububu_dist.data.source import digest
from ububu_dist.errors import InputError

FRAME = pd.DataFrame({"x": [1, 2, 3, 0.5, 7.25, 4], "city": [*"aaabbb"], "y": [0, 1, 1, 0, 1, 0]})


def assert_is_the_frame(source):
    table = read_regression(str(source), response="y", response_kind="binary", features=None)
    assert table.feature_names == ("x", "city=b")
    np.testing.assert_array_equal(table.features, np.column_stack([FRAME.x, FRAME.city == "b"]))
    np.testing.assert_array_equal(table.response, FRAME.y)


def test_a_file_of_many_row_groups_is_one_table_also_when_gzipped(tmp_path):
    FRAME.to_parquet(file := tmp_path / "rows", row_group_size=2)
    assert_is_the_frame(file)
    file.write_bytes(gzip.compress(file.read_bytes()))
    assert_is_the_frame(file)


def test_a_folder_is_one_table_whatever_the_order_and_types_of_its_files_columns(tmp_path):
    FRAME[3:][["y", "city", "x"]].to_parquet(tmp_path / "part-1.parquet", index=False)
    FRAME[:3].astype({"x": "int8"}).to_parquet(tmp_path / "part-0.parquet", index=False)
    before = digest(str(tmp_path))
    for name in ("_SUCCESS", ".part-0.parquet.crc"):
        (tmp_path / name).write_text("as Spark leaves it")
    assert_is_the_frame(tmp_path)
    assert_is_the_frame(tmp_path.as_uri() + "/")
    assert digest(str(tmp_path)) == before
    FRAME[2:].to_parquet(tmp_path / "part-1.parquet", index=False)
    assert digest(str(tmp_path)) != before


def test_the_names_of_subfolders_give_a_column(tmp_path):
    FRAME.to_parquet(tmp_path, partition_cols=["city"], index=False)
    assert_is_the_frame(tmp_path)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FRAME.drop(columns="x").to_parquet(), 'only one of a and b has the columns "x"'),
        (FRAME.astype({"x": str}).to_parquet(), "not a readable Parquet file or table.*x"),
        (b"x,city,y\n1,a,0\n", "/b: not a readable Parquet"),
    ],
    ids=["columns", "types", "text"],
)
def test_a_file_that_does_not_belong_is_refused(tmp_path, second, message):
    with pytest.raises(InputError, match="no files"):
        assert_is_the_frame(tmp_path)
    FRAME.to_parquet(tmp_path / "a")
    (tmp_path / "b").write_bytes(second)
    with pytest.raises(InputError, match=message):
        assert_is_the_frame(tmp_path)
