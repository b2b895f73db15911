import json
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import yaml

CONFIG = yaml.safe_load((Path(__file__).parents[2] / "cluster" / "aws.yaml").read_text())


def test_the_config_fits_rays_schema():
    schema = json.loads(distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text())
    jsonschema.validate(CONFIG, schema)
    assert CONFIG["head_node_type"] in CONFIG["available_node_types"]


def test_work_that_takes_no_gpu_has_nodes_without_one():
    groups = [group for name, group in CONFIG["available_node_types"].items() if name != "head"]
    assert sorted("GPU" in group["resources"] for group in groups) == [False, True]


def test_the_cluster_wants_a_token_and_keeps_its_dashboard_on_loopback():
    assert CONFIG["auth_mode"] == "token"
    assert "--dashboard-host=127.0.0.1" in CONFIG["head_start_ray_commands"][-1].split()
    # Ray's own security group admits only SSH from outside.
    assert "security_group" not in CONFIG["provider"]
