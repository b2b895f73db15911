import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import ububu_dist as ub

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


def classes_and_functions():
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                yield file.relative_to(PACKAGE).as_posix(), node


def test_only_the_transforms_know_one_kind_of_map_from_another():
    kinds = re.compile(
        r"ububu_dist\.transforms\.(tails|sparse\.field|hierarchical\.(layers|scalars|groups))\b"
    )
    # The check of the tails proposes the transform that would shorten them.
    users = {owner for owner, name in file_imports() if kinds.match(name) and ".transforms." not in owner}
    assert users == {"ububu_dist.diagnostics.tails"}
    asking = re.compile(r"geometry\.kind (==|!=|in|not in)|isinstance\([\w.]*(transform|whitening),")
    outside = (file for file in PACKAGE.rglob("*.py") if "transforms" not in file.parts)
    assert [file.name for file in outside if asking.search(file.read_text(encoding="utf-8"))] == []


def test_there_is_one_leapfrog_one_r_hat_and_one_policy():
    def homes(pattern):
        return {file for file, node in classes_and_functions() if re.fullmatch(pattern, node.name)}

    assert homes(r"_?(leapfrog|transition|run_r?hmc)") == {"mcmc/hmc.py"}
    assert homes(r"_?(r_hat|effective_size)") - {
        "ububu/multilevel/result.py",
        "inference/evidence/bridge.py",
    } == {"mcmc/convergence.py"}
    choosing = {
        owner for owner, name in file_imports() if name.endswith((".later_maps", ".CHECKS", ".Coupled"))
    }
    assert choosing == {"ububu_dist.inference.policy"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_") for _, node in classes_and_functions() if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_no_property_evaluates_traces_or_compiles_a_model():
    costly = re.compile(
        r"\b(evaluate\w*|outputs|jit|count_operations|trace|measure|probed|forecast|Library\.of)\("
    )
    properties = [
        (file, node)
        for file, node in classes_and_functions()
        if any(ast.unparse(each).endswith("property") for each in node.decorator_list)
    ]
    assert len(properties) > 50
    assert [(file, node.name) for file, node in properties if costly.search(ast.unparse(node))] == []


def test_public_functions_say_what_they_take_return_and_raise():
    functions = [each for name in ub.__all__ if inspect.isfunction(each := getattr(ub, name))]
    assert len(functions) > 10
    for function in functions:
        assert all(f"{part}:" in function.__doc__ for part in ("Args", "Returns", "Raises")), (
            function.__name__
        )
        missing = [name for name in inspect.signature(function).parameters if name not in function.__doc__]
        assert not missing, function.__name__


def test_released_imports_work():
    from ububu_dist.data.matches import read_matches  # noqa: F401
    from ububu_dist.errors import InputError
    from ububu_dist.whitening.banded import BlockTridiagonal

    assert InputError is ub.InputError and hasattr(BlockTridiagonal, "factorise")


def test_the_map_is_short():
    assert len((ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split()) < 1200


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
