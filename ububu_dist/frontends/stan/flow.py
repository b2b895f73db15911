"""What each statement of a Stan program sets and reads, and slices of the program (Weiser, 1981).

A slice keeps some statements, and every statement that they depend on.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from ububu_dist.frontends.stan.tree import Node, block, edited, variables, walk

_LOOPS = ("For", "While")


class Step(NamedTuple):
    """A simple statement: not a loop, a branch or a block."""

    node: Node
    outer: tuple[Node, ...]  # the loops and branches around it, the outermost first
    conditions: list[Node]  # the expressions that decide whether it runs, and how often
    sets: set[str]
    reads: set[str]  # including the variables of its conditions


def with_unique_names(statements: list[Node]) -> list[Node]:
    """The statements, with a number after each local variable's name, since two loops may use one name."""
    names, numbers, outermost = dict[str, str](), itertools.count(), set(map(id, statements))

    def renamed(node: Node) -> Node | None:
        if node.kind not in ("Decl", "For", "Var", "Assign"):
            return None
        if node.kind == "For" or (node.kind == "Decl" and id(node) not in outermost):
            names[node.name] = f"{node.name}_{next(numbers)}__"
        elif node.kind == "Decl":  # Stan forbids shadowing, so any earlier variable of this name has ended
            names.pop(node.name, None)
        parts = {field: edited(part, renamed) for field, part in vars(node).items()}
        return Node(**parts | {"name": names.get(node.name, node.name)})

    # A node that stanli cannot run holds its names as raw text, so its statement is not renamed.
    return [each if _is_opaque(each) else edited(each, renamed) for each in statements]


def steps(statements: list[Node], outer: tuple[Node, ...] = ()) -> Iterator[Step]:
    """Each simple statement, in the program's order."""
    conditions = [part for each in outer for part in _heads(each)]
    for node in statements:
        if hasattr(node, "body"):
            yield from steps(node.body, (*outer, node))
            continue
        reads = variables([node, conditions])
        sets = {node.name} if node.kind in ("Decl", "Assign") else reads if node.kind == "Other" else set()
        yield Step(node, outer, conditions, sets, reads)


def needed_for(every: list[Step], roots: list[Step], read: set[str] | None = None) -> list[Step]:
    """The roots, and all the steps that they or the variables in `read` depend on, including loop exits."""
    needed, entered, read, more = dict[int, Step](), set[int](), set(read or ()), roots

    def matters(step: Step) -> bool:
        loops = [id(each) for each in step.outer if each.kind in _LOOPS]
        return bool(step.sets & read) or (step.node.kind in ("Break", "Continue") and loops[-1] in entered)

    while True:
        for step in more:
            needed[id(step.node)] = step
            read |= step.reads | step.sets
            entered.update(map(id, step.outer))
        if not (more := [step for step in every if id(step.node) not in needed and matters(step)]):
            return list(needed.values())


def sliced(statements: list[Node], kept: list[Step]) -> list[Node]:
    """The statements with only the steps that are kept."""
    own, around = {id(step.node) for step in kept}, {id(each) for step in kept for each in step.outer}

    def cut(node: Node) -> Node:
        if id(node) in around:
            return node.but(body=list(map(cut, node.body)))
        return node if id(node) in own else block()

    return [cut(node) for node in statements if id(node) in own or id(node) in around]


def _heads(compound: Node) -> list[Node]:
    """The expressions that control a loop or a branch, including the conditions of a break or continue."""
    own = [getattr(compound, field) for field in ("condition", "first", "last") if hasattr(compound, field)]
    for jump in _jumps(compound.body, ()) if compound.kind in _LOOPS else ():
        own += [each.condition for each in jump if each.kind == "If"]
    return own


def _jumps(statements: list[Node], outer: tuple[Node, ...]) -> Iterator[tuple[Node, ...]]:
    """For each break or continue that leaves these statements, the statements around it."""
    for node in statements:
        if node.kind in ("Break", "Continue"):
            yield outer
        elif node.kind not in _LOOPS:
            yield from _jumps(getattr(node, "body", []), (*outer, node))


def _is_opaque(statement: Node) -> bool:
    return any(node.kind in ("Unknown", "Other") for node in walk(statement))
