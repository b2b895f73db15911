import json
from pathlib import Path

import jsonschema
import pytest
import yaml

FOLDER = Path(__file__).parents[2] / "cluster" / "kuberay"


def load(name):
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text())


JOB = load("rayjob")["spec"]
CLUSTERS = {"raycluster": load("raycluster")["spec"], "rayjob": JOB["rayClusterSpec"]}
PODS = [JOB["submitterPodTemplate"]] + [
    group["template"]
    for spec in CLUSTERS.values()
    for group in (spec["headGroupSpec"], *spec["workerGroupSpecs"])
]


def closed(schema):
    """The schema with unknown keys forbidden: Kubernetes would drop a misspelt one."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {key: closed(value) for key, value in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


@pytest.mark.parametrize("name", CLUSTERS)
def test_manifests_fit_kuberays_schema(shared_data, name):
    schema = closed(json.loads((shared_data / "kuberay" / f"{name}.schema.json").read_text()))
    validator, manifest = jsonschema.Draft7Validator(schema), load(name)
    validator.validate(manifest)
    manifest["spec"]["authOption"] = {}
    assert not validator.is_valid(manifest)


@pytest.mark.parametrize("name", CLUSTERS)
def test_clusters_want_a_token_and_stay_inside_kubernetes(name):
    spec = CLUSTERS[name]
    assert spec["authOptions"] == {"mode": "token"}
    assert spec["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert spec["headGroupSpec"]["enableIngress"] is False


@pytest.mark.parametrize("name", CLUSTERS)
def test_only_the_gpu_group_has_gpus_and_the_cuda_image(name):
    spec = CLUSTERS[name]
    for group, gpus in ((spec["headGroupSpec"], 0), *zip(spec["workerGroupSpecs"], (1, 0), strict=True)):
        (container,) = group["template"]["spec"]["containers"]
        assert container["resources"]["limits"].get("nvidia.com/gpu", 0) == gpus
        assert container["image"].endswith("cuda" if gpus else "cpu")


def test_every_pod_is_unprivileged_and_behind_the_network_policy():
    policy = load("network-policy")["spec"]
    for pod in PODS:
        assert policy["podSelector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert "hostNetwork" not in pod["spec"]
        assert "hostPort" not in json.dumps(pod)
    for rule in policy["ingress"]:
        assert rule["from"]
        assert all(peer["podSelector"]["matchLabels"] for peer in rule["from"])


@pytest.mark.parametrize("name", ["kuberay-operator", "kuberay"], ids=["helm", "kustomize"])
def test_the_network_policy_admits_the_operator_however_it_was_installed(name):
    peers = [peer for rule in load("network-policy")["spec"]["ingress"] for peer in rule["from"]]
    assert {"app.kubernetes.io/name": name} in [peer["podSelector"]["matchLabels"] for peer in peers]
