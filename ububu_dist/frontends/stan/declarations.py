"""The variables that each block of a Stan program declares, and the parts of its tree that belong to each."""

from typing import NamedTuple

from ububu_dist.frontends.stan.source import Line, Source
from ububu_dist.frontends.stan.tree import EMPTY, Node, variables, walk

# A declaration's constraint, by its code in the tree: the bounds that it has, or the name of its type.
_BOUNDS = (
    (),
    ("lower",),
    ("upper",),
    ("lower", "upper"),
    ("offset",),
    ("multiplier",),
    ("offset", "multiplier"),
)
_TYPES = (
    "simplex",
    "ordered",
    "positive_ordered",
    "cholesky_factor_corr",
    "unit_vector",
    "sum_to_zero_vector",
    "corr_matrix",
    "cov_matrix",
    "cholesky_factor_cov",
    "unsupported",
)


class Declaration(NamedTuple):
    name: str
    size: Node  # its type, with an expression for each axis in `dims`
    constraint: Node | None  # None except for a parameter
    line: Line

    @property
    def kind(self) -> str:
        """The type of its entries, such as int, matrix or simplex."""
        if self.is_structured and self.constraint:
            return _TYPES[self.constraint.code - len(_BOUNDS)]
        return (self.size.element or self.size.base)[1:].lower()

    @property
    def is_structured(self) -> bool:
        """Whether its constraint ties its entries together, as a simplex's does."""
        return self.constraint is not None and self.constraint.code >= len(_BOUNDS)

    @property
    def bounds(self) -> dict[str, Node]:
        """The expression for each of lower, upper, offset and multiplier that is declared."""
        if self.constraint is None or self.is_structured:
            return {}
        return dict(zip(_BOUNDS[self.constraint.code], self.constraint.args, strict=True))


class Blocks:
    """A program's tree, with the variables of each block by name."""

    def __init__(self, source: Source, tree: Node) -> None:
        self.source, self.tree = source, tree
        # The outputs are computed in three parts. Before the second and the third, an `if` may return.
        ends = (at for at, each in enumerate(tree.outputs) if _may_return(each))
        self.transformed_start, self.generated_start = next(ends) + 1, next(ends) + 1
        self.data = {each.name: self._declaration(each, "data") for each in tree.data}
        self.parameters = self._outputs("parameters", [each for each in tree.density if is_parameter(each)])
        transformed = [each for each in tree.outputs[: self.generated_start] if not is_parameter(each)]
        self.transformed = self._outputs("transformed parameters", transformed)
        self.generated = self._outputs("generated quantities", tree.outputs[self.generated_start :])

    def reading(self, count: int) -> Node:
        """The program that only reads and checks the first `count` variables of the data."""
        names = [each.name for each in self.tree.data[:count]]
        mentions = (
            at
            for at, statement in enumerate(self.tree.prepare, 1)
            for node in walk(statement)
            if (node.kind in ("Decl", "Assign") and node.name in names)
            or (node.name == "FnCheck" and node.variable in names)
        )
        prepare = self.tree.prepare[: max(mentions, default=0)]
        return EMPTY.but(data=self.tree.data[:count], prepare=prepare, functions=self.tree.functions)

    def _outputs(self, block: str, statements: list[Node]) -> dict[str, Declaration]:
        own = (each for each in statements if each.kind == "Decl" and each.name in self.tree.output_names)
        return {each.name: self._declaration(each, block) for each in own}

    def _declaration(self, node: Node, block: str) -> Declaration:
        line = next(iter(self.source.lines_with(node.name, block)), self.source.lines[0])
        return Declaration(node.name, node.size, getattr(node, "constraint", None), line)


def is_parameter(statement: Node) -> bool:
    """Whether a statement declares a parameter."""
    return statement.kind == "Decl" and statement.constraint is not None


def _may_return(statement: Node) -> bool:
    return statement.kind == "If" and "emit_generated_quantities__" in variables(statement.condition)
