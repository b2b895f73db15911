"""Sizes and transformed data, which depend only on the data; and checks of sizes that stanli lacks."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.data import Data
from ububu_dist.frontends.stan.declarations import Blocks
from ububu_dist.frontends.stan.generated import reporting
from ububu_dist.frontends.stan.library import Library
from ububu_dist.frontends.stan.tree import (
    EMPTY,
    Node,
    block,
    call,
    do,
    edited,
    expression,
    is_plain,
    literal,
    variable,
)
from ububu_dist.frontends.stan.variables import places_by_name
from ububu_dist.job.options import MAX_OUTPUTS

_MISFIT = re.compile(r"ububu_size (\w+): (\d+) for (\d+)")  # the message of our own `reject`


def evaluated(tree: Node, data: Data, sizes: Sequence[Node]) -> list[int]:
    """The value of each size expression. Stan evaluates them, unless all are literals or names of data."""
    if all(size.kind == "Int" or (size.kind == "Var" and size.name in data.values) for size in sizes):
        return [size.value if size.kind == "Int" else int(data.values[size.name]) for size in sizes]
    found = _computed(reporting(_on_data(tree), {f"size{at}": size for at, size in enumerate(sizes)}), data)
    if len(found) < len(sizes):
        raise RuntimeError("stanli cannot compute it")
    return [int(each) for each in found.values()]


def transformed_data(tree: Node, data: Data, names: Collection[str]) -> dict[str, np.ndarray]:
    """The values of the named variables that the transformed data block declares."""
    declared = [each for each in tree.prepare if each.kind == "Decl" and is_plain(each.size)]
    own = {each.name: each for each in declared if each.name in names and each.name not in data.values}
    writes = list(map(_written, own.values()))
    with suppress(RuntimeError):
        found = _computed(_on_data(tree).but(outputs=writes, output_names=list(own)), data) if own else {}
        return {
            name: each.astype(int if variable(own[name]).leaf == 1 else float) for name, each in found.items()
        }
    return {}


def _written(declaration: Node) -> Node:
    """The statement that reports a variable's entries, with the first index running fastest as in Stan."""
    counters = [
        expression("Var", "UInt", name=f"index{axis}__") for axis in range(len(declaration.size.dims))
    ]
    whole = variable(declaration)
    entry = expression(
        "Indexed", "UInt" if whole.leaf == 1 else "UReal", args=[whole, *map(_index, counters)]
    )
    statement = do("FnWriteParam", entry if counters else whole)
    for counter, size in zip(counters, declaration.size.dims, strict=True):
        statement = Node(kind="For", name=counter.name, first=literal(1), last=size, body=[statement], raw="")
    return statement


def _index(position: Node) -> Node:
    return call("IndexSingle", "UInt", position).but(type="", leaf=0)


def _on_data(tree: Node) -> Node:
    return EMPTY.but(data=tree.data, prepare=tree.prepare, functions=tree.functions)


def _computed(tree: Node, data: Data) -> dict[str, np.ndarray]:
    model = Library.of(tree, data.as_json()).model
    values = model.param_constrain(np.zeros(0), include_tp=True, include_gq=True, rng=model.new_rng(0))
    names = model.param_names(include_tp=True, include_gq=True)
    return {name: values[at] for name, at in places_by_name(names).items()}


def check_limit(blocks: Blocks, data: Data) -> None:
    """Refuse too many parameters, before stanli allocates them."""
    own = [*blocks.parameters.values(), *blocks.transformed.values()]
    try:
        sizes = iter(evaluated(blocks.tree, data, [size for each in own for size in each.size.dims]))
    except RuntimeError:
        return  # building the whole program gives the cause
    counts = [math.prod(next(sizes) for _ in each.size.dims) for each in own]
    if sum(counts) > MAX_OUTPUTS:
        largest = own[counts.index(max(counts))]
        raise InputError(
            f'{largest.line.place}: with "{largest.name}", the program has {sum(counts):,} parameters and '
            f"transformed parameters, and the limit is {MAX_OUTPUTS:,}. Check its sizes in the data."
        )


def check_assignments(blocks: Blocks, data: Data) -> None:
    """Refuse an assignment of the wrong size in transformed data. Stan checks this, but stanli does not."""
    declared, checked = dict[str, Node](), list[str]()

    def checking(node: Node) -> Node | None:
        if node.kind == "Decl":
            declared[node.name] = node
        if node.kind != "Assign" or node.indices or (own := declared.get(node.name)) is None:
            return None
        if not is_plain(own.size) or not own.size.dims or node.name in blocks.data:
            return node
        checked.append(node.name)
        return block(*(_check(own, node.value, axis) for axis in range(len(own.size.dims))), node)

    tree = _on_data(blocks.tree.but(prepare=edited(blocks.tree.prepare, checking)))
    try:
        if checked:
            Library.of(tree, data.as_json())
    except RuntimeError as error:
        if found := _MISFIT.search(str(error)):  # building the unedited program reports any other error
            lines = blocks.source.lines_with(found[1], "", then=r"\s*=(?!=)")
            places = " or ".join(line.place for line in lines) or blocks.source.path
            raise InputError(
                f'{places}: "{found[1]}" has size {found[3]}, and gets a value of size {found[2]}. '
                "Make them agree." + "".join(f"\n    {line.text.strip()}" for line in lines)
            ) from None


def _check(declaration: Node, value: Node, axis: int) -> Node:
    """A statement that rejects a value of another size along an axis. An empty variable takes any size."""
    index = _index(literal(axis + 1))
    own, given = (
        expression("Indexed", "UInt", args=[call("dims", "UInt", each).but(type="UArray", depth=1), index])
        for each in (variable(declaration), value)
    )
    differs = [call("NEquals__", "UInt", own, other) for other in (literal(0), given)]
    reject = do("FnReject", literal(f"ububu_size {declaration.name}: "), given, literal(" for "), own)
    return Node(kind="If", condition=expression("And", "UInt", args=differs), body=[block(reject)], raw="")
