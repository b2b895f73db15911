"""A Stan program's syntax tree (the compiler's MIR), which we read, edit and pass to stanli to run.

stanli passes the tree to its runtime in a binary form, whose layout is the table `_FIELDS`. One table serves
for reading and for writing, so a tree that was not edited is written back byte for byte.
"""

import base64
import io
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

_VERSION = "STANLI2:"
_NUMBERS = {"byte": "<B", "count": "<I", "int": "<i", "real": "<d"}
# The kinds of node in each family. The binary form gives a node's kind by its place here.
_KINDS = {
    "expression": "Var Int Real Text Call Promotion Indexed Ternary Or And Unknown".split(),  # noqa: SIM905
    "statement": "Decl Assign Target Block List For If While Do Return Break Continue Skip Other".split(),  # noqa: SIM905
}
# Each kind's fields, as name:type. A type that ends in * is a list, and one that ends in ? may be None.
_TYPED = "type:text depth:byte leaf:byte data_only:byte promoted:byte raw:text"
_FIELDS = {
    "Program": "data:Input* prepare:statement* density:statement* outputs:statement* functions:Function* "
    "output_names:text* inits:statement*",
    "Input": "name:text size:Size",
    "Size": "base:text dims:expression* element:text raw:text",
    "Constraint": "code:byte args:expression* raw:text",
    "Function": "name:text names:text* types:text* views:View* data_only:byte* body:statement*",
    "View": "depth:byte leaf:byte",
    "Var": f"name:text {_TYPED}",
    "Int": f"value:int {_TYPED}",
    "Real": f"value:real {_TYPED}",
    "Text": f"value:text {_TYPED}",
    "Call": f"library:byte name:text drops_constants:byte args:expression* {_TYPED}",
    **dict.fromkeys(("Promotion", "Indexed", "Ternary", "Or", "And"), f"args:expression* {_TYPED}"),
    "Unknown": _TYPED,
    "Decl": "name:text size:Size data_only:byte value:expression? constraint:Constraint? "
    "read_dims:expression* raw:text",
    "Assign": "name:text indices:expression* value:expression raw:text",
    "Target": "value:expression raw:text",
    **dict.fromkeys(("Block", "List"), "body:statement* raw:text"),
    "For": "name:text first:expression last:expression body:statement* raw:text",
    **dict.fromkeys(("If", "While"), "condition:expression body:statement* raw:text"),
    "Do": "name:text args:expression* constraint:Constraint? variable:text raw:text",
    "Return": "value:expression? raw:text",
    **dict.fromkeys(("Break", "Continue"), ""),
    **dict.fromkeys(("Skip", "Other"), "raw:text"),
}
_LAYOUT = {kind: [field.split(":") for field in fields.split()] for kind, fields in _FIELDS.items()}
_LEAVES = {"UInt": 1, "UReal": 2}
# For each declared element type: its code in an expression's `leaf` field, and its number of axes.
_BASES = {"SInt": (1, 0), "SReal": (2, 0), "SVector": (4, 1), "SRowVector": (5, 1), "SMatrix": (6, 2)}
STAN, INTERNAL, USER = range(3)  # the library of a call


class Node(SimpleNamespace):
    """A node has a `kind`, and that kind's `_FIELDS`. It is never changed: `but` makes an edited copy."""

    name = ""  # for the kinds that have none

    def but(self, **changes: Any) -> "Node":
        return Node(**vars(self) | changes)


EMPTY = Node(kind="Program", **{name: [] for name, _ in _LAYOUT["Program"]})


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Let Python recurse as deep as a tree may be: a sum of n terms has n levels."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def compiled(program: str) -> Node:
    """The tree of a program's text. Raises RuntimeError with the compiler's message."""
    import stanli

    stream = io.BytesIO(base64.b64decode(stanli.stan_to_mir(program).removeprefix(_VERSION), validate=True))

    def read(kind: str) -> Any:
        if kind in _NUMBERS:
            return struct.unpack(_NUMBERS[kind], stream.read(struct.calcsize(_NUMBERS[kind])))[0]
        if kind == "text":
            return stream.read(read("count")).decode()
        if kind[-1] == "*":
            return [read(kind[:-1]) for _ in range(read("count"))]
        if kind[-1] == "?":
            return read(kind[:-1]) if read("byte") else None
        kind = _KINDS[kind][read("byte")] if kind in _KINDS else kind
        return Node(kind=kind, **{name: read(own) for name, own in _LAYOUT[kind]})

    return read("Program")


def encoded(program: Node) -> str:
    """The tree as stanli's runtime takes it."""
    stream = io.BytesIO()

    def write(kind: str, value: Any) -> None:
        if kind in _NUMBERS:
            stream.write(struct.pack(_NUMBERS[kind], value))
        elif kind == "text":
            write("count", len(value.encode()))
            stream.write(value.encode())
        elif kind[-1] in "*?":
            items = value if kind[-1] == "*" else [value] * (value is not None)
            write("count" if kind[-1] == "*" else "byte", len(items))
            for item in items:
                write(kind[:-1], item)
        else:
            if kind in _KINDS:
                write("byte", _KINDS[kind].index(value.kind))
            for name, own in _LAYOUT[value.kind]:
                write(own, getattr(value, name))

    write("Program", program)
    return _VERSION + base64.b64encode(stream.getvalue()).decode()


def walk(tree: Any) -> Iterator[Node]:
    """Every node of a tree or of a list of trees, each before the nodes that it holds."""
    waiting = [tree]
    while waiting:
        if isinstance(each := waiting.pop(), Node):
            yield each
            waiting += reversed(vars(each).values())
        elif isinstance(each, list):
            waiting += reversed(each)


def edited(tree: Any, replacement: Callable[[Node], Node | None]) -> Any:
    """A copy with each node replaced by `replacement(node)`. Where that is None, its children are edited."""
    if isinstance(tree, list):
        return [edited(each, replacement) for each in tree]
    if not isinstance(tree, Node):
        return tree
    return replacement(tree) or Node(**{name: edited(part, replacement) for name, part in vars(tree).items()})


def variables(tree: Any) -> set[str]:
    """The names that a tree reads. A node that stanli cannot run has its names only in its raw text."""
    names = {node.name for node in walk(tree) if node.kind == "Var"}
    for node in (node for node in walk(tree) if node.kind in ("Unknown", "Other")):
        names.update(node.raw.replace("(", " ").replace(")", " ").split())
    return names


def is_plain(size: Node) -> bool:
    """Whether a declared type holds real numbers or integers, and not tuples or complex numbers."""
    return (size.element or size.base) in _BASES


def is_scalar(value: Node) -> bool:
    return not value.depth and value.leaf in _LEAVES.values()


def number(value: Node) -> float | None:
    """The value of a numeric literal, such as -1.5; or None for any other expression."""
    if value.name == "PMinus__" and (positive := number(value.args[0])) is not None:
        return -positive
    return float(value.value) if value.kind in ("Int", "Real") else None


def expression(kind: str, type: str, data_only: bool = True, **fields: Any) -> Node:
    """A new expression whose value is one number: `type` is UInt or UReal."""
    typed = {"type": type, "depth": 0, "leaf": _LEAVES[type], "data_only": data_only, "promoted": 0}
    return Node(kind=kind, **fields, **typed, raw="")


def variable(declaration: Node) -> Node:
    """The expression that reads a declared variable."""
    size = declaration.size
    leaf, axes = _BASES[size.element or size.base]
    type = "UArray" if size.element else f"U{size.base[1:]}"
    whole = expression("Var", "UReal", declaration.data_only, name=declaration.name)
    return whole.but(type=type, leaf=leaf, depth=len(size.dims) - axes)


def literal(value: float | str) -> Node:
    kind = {int: "Int", float: "Real", str: "Text"}[type(value)]
    return expression(kind, "UInt" if kind == "Int" else "UReal", value=value)


def call(name: str, type: str, *args: Node) -> Node:
    data_only = all(each.data_only for each in args)
    return expression("Call", type, data_only, library=STAN, name=name, drops_constants=0, args=list(args))


def block(*body: Node) -> Node:
    return Node(kind="List", body=list(body), raw="")


def increment(value: Node) -> Node:
    """The statement `target += value`."""
    return Node(kind="Target", value=value, raw="")


def do(name: str, *args: Node) -> Node:
    """A statement that calls one of the compiler's own functions, such as FnReject."""
    return Node(kind="Do", name=name, args=list(args), constraint=None, variable="", raw="")
