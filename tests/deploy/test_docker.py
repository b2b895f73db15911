import re
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text()
STAGES = dict(re.findall(r"^FROM \S+ AS (\w+)\n(.*?)(?=^FROM |\Z)", DOCKERFILE, re.M | re.S))
SERVICES = yaml.safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


def test_hadolint_finds_nothing():
    hadolint = Path(sysconfig.get_path("scripts"), "hadolint")
    lint = subprocess.run([hadolint, ROOT / "docker" / "Dockerfile"], capture_output=True, text=True)
    assert (lint.returncode, lint.stdout) == (0, "")


@pytest.mark.parametrize("target", ["cpu", "cuda"])
def test_images_are_pinned_and_not_root(target):
    assert re.search(r"^FROM python:\d+\.\d+\.\d+-\S+ AS base$", DOCKERFILE, re.M)
    assert re.search(r"pip install -c \S*constraints\.txt", STAGES[target])
    assert STAGES[target].count("USER ") == 1
    assert "USER 1000:1000" in STAGES[target]


def test_the_build_context_holds_what_the_images_copy():
    ignore = (ROOT / ".dockerignore").read_text().splitlines()
    copied = {path for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.M) for path in line.split()[:-1]}
    assert "*" in ignore
    assert copied == {line[1:] for line in ignore if line.startswith("!")}


def test_every_file_names_this_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    files = [*ROOT.glob("docker/*"), *ROOT.glob("cluster/**/*.yaml")]
    named = {found for file in files for found in re.findall(r"ububu.dist[-:](\d[\d.]*)", file.read_text())}
    assert named == {version}


@pytest.mark.parametrize("name", SERVICES)
def test_compose_wants_a_token_and_publishes_nothing(name):
    service = SERVICES[name]
    assert service["environment"]["RAY_AUTH_MODE"] == "token"
    assert service["environment"]["RAY_AUTH_TOKEN"].startswith("${RAY_AUTH_TOKEN:?")
    assert not {"ports", "network_mode", "privileged", "user"} & service.keys()
    assert ("--head" in service["command"]) == ("--dashboard-host=127.0.0.1" in service["command"])


def test_compose_builds_each_image_once():
    built = {name: service for name, service in SERVICES.items() if "build" in service}
    assert sorted(each["image"] for each in built.values()) == sorted({s["image"] for s in SERVICES.values()})
    assert all(each["build"]["target"] in STAGES for each in built.values())
