import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ububu_dist"


def imports():
    """(the importing top-level module, the dotted name imported), for the whole package."""
    for file in PACKAGE.rglob("*.py"):
        owner = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                yield owner, node.module
            elif isinstance(node, ast.Import):
                yield from ((owner, alias.name) for alias in node.names)


def test_imports_run_only_in_the_documented_direction():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?`) \|", page.split("## Layers")[1].split("## ")[0], re.MULTILINE)
    layer = {name: place for place, row in enumerate(rows) for name in re.findall(r"`(\w+)`", row)}
    edges = {(owner, name.split(".")[1]) for owner, name in imports() if name.startswith("ububu_dist.")}
    inner = {(owner, used) for owner, used in edges if owner != used and not owner.startswith("__")}
    assert len(inner) > 20
    assert [(owner, used) for owner, used in inner if layer[used] >= layer[owner]] == []


def test_only_the_runtime_imports_ray():
    assert {owner for owner, name in imports() if name.split(".")[0] == "ray"} == {"runtime"}
