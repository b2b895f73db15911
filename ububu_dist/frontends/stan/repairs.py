"""Edits that make stanli run a program's tree as Stan would."""

from functools import cache
from importlib.resources import files
from itertools import islice

import numpy as np

from ububu_dist.frontends.stan.flow import steps
from ububu_dist.frontends.stan.library import Library
from ububu_dist.frontends.stan.starts import probe_points
from ububu_dist.frontends.stan.tree import STAN, USER, Node, compiled, edited, walk

_POINTS, _SAME = 20, 1e-9
_SUPPLIED = "ububu_"  # before the name of each function in supplied.stan


def with_supplied_functions(tree: Node) -> Node:
    """The program, with calls to supplied.stan in place of the Stan functions that stanli lacks."""
    if not any(node.name.startswith("hmm_") and node.kind == "Call" for node in walk(tree)):
        return tree
    names = {each.name for each in _supplied()}

    def ours(node: Node) -> Node | None:
        if node.kind == "Call" and node.library == STAN and _SUPPLIED + node.name in names:
            return node.but(name=_SUPPLIED + node.name, library=USER, args=edited(node.args, ours))
        return None

    return edited(tree, ours).but(functions=[*edited(tree.functions, ours), *_supplied()])


@cache
def _supplied() -> list[Node]:
    return compiled(files(__package__).joinpath("supplied.stan").read_text(encoding="utf-8")).functions


def is_truncation(statement: Node) -> bool:
    """Whether this is the `if` that the compiler writes for T[lower, upper], after the density itself."""
    simple = [step.node for step in steps(statement.body[:1])] if statement.kind == "If" else []
    return [each.kind == "Target" and each.value.name == "FnNegInf" for each in simple] == [True]


def with_real_normalisers(tree: Node) -> Node:
    """The program, with the normalising term of each truncation typed as a real number.

    The compiler types this term as an integer. The C++ back end ignores the type. stanli does not, and drops
    the fractional part of the term when a whole array is truncated.
    """

    def real(value: Node) -> Node:
        if value.kind != "Call" or value.name == "FnLength":
            return value.but(type="UInt", leaf=1) if value.name == "FnLength" else value
        inner = value.name in ("PMinus__", "Times__", "log_diff_exp")
        return value.but(type="UReal", leaf=2, args=list(map(real, value.args)) if inner else value.args)

    def mended(node: Node) -> Node | None:
        mistyped = node.kind == "Target" and node.value.type == "UInt" and node.value.name == "PMinus__"
        return node.but(value=real(node.value)) if mistyped else None

    def truncation(node: Node) -> Node | None:
        return edited(node, mended) if is_truncation(node) else None

    return edited(tree, truncation)


def built(tree: Node, data: str) -> Library:
    """The program's library, after `with_real_normalisers` unless that changes only a constant.

    A stored run recognises a program by its log density, so the constant must stay as in earlier releases.
    """
    library = Library.of(tree, data)
    if not any(map(is_truncation, walk(tree))):
        return library
    mended = Library.of(with_real_normalisers(tree), data)
    points = np.array(list(islice(probe_points(library.model.param_unc_num()), _POINTS)))
    before, after = library.log_densities(points), mended.log_densities(points)
    inside = np.isfinite(before) & np.isfinite(after)
    gaps = after[inside] - before[inside]
    same = len(gaps) > 1 and np.ptp(gaps) <= _SAME * (1 + np.abs(before[inside]).min())
    return library if same else mended
