import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ububu_dist"
EXTRAS = ["arviz", "bambi", "bridgestan", "numpyro", "pymc", "pytensor", "stanio", "stanli", "xarray"]


def file_imports():
    """(the importing file's dotted name, a dotted name imported), even in a function or for types."""
    for file in PACKAGE.rglob("*.py"):
        owner = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield owner, node.module
                if node.module != "ububu_dist":
                    yield from ((owner, f"{node.module}.{alias.name}") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from ((owner, alias.name) for alias in node.names)


def imports():
    """As that, by top-level module."""
    return [(owner.split(".")[1], name) for owner, name in file_imports()]


def test_imports_run_only_in_the_documented_direction():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`) \|", page.split("## Layers")[1].split("## ")[0], re.MULTILINE)
    layer = {name: place for place, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    edges = {(owner, name.split(".")[1]) for owner, name in imports() if name.startswith("ububu_dist.")}
    inner = {(owner, used) for owner, used in edges if owner != used and not owner.startswith("__")}
    assert len(inner) > 20
    assert [(owner, used) for owner, used in inner if layer[used] >= layer[owner]] == []


def test_no_files_import_in_a_circle():
    graph = graphlib.TopologicalSorter()
    for owner, name in file_imports():
        graph.add(owner, name)
    order = list(graph.static_order())
    assert order.index("ububu_dist.density.traced.host") < order.index("ububu_dist.density.traced.target")


def test_only_the_runtime_imports_ray():
    assert {owner for owner, name in imports() if name.split(".")[0] == "ray"} == {"runtime"}


def test_no_module_imports_an_extra_as_it_loads():
    script = f"""if True:
        import importlib, pkgutil, sys, ububu_dist
        sys.modules.update(dict.fromkeys({EXTRAS}))
        for module in pkgutil.walk_packages(ububu_dist.__path__, "ububu_dist."):
            if not module.name.endswith("__main__"):
                importlib.import_module(module.name)"""
    subprocess.run([sys.executable, "-c", script], check=True)
