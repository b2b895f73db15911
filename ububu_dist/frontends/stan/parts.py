"""Programs that compute one part of a Stan program's log density, with all its constants.

stanli has only the density without the constants that `~` drops, so the tree is edited to keep them.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ububu_dist.base.memo import once
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.building import Program
from ububu_dist.frontends.stan.declarations import Blocks, is_parameter
from ububu_dist.frontends.stan.generated import SENTINEL, reporting
from ububu_dist.frontends.stan.library import Library, plainly
from ububu_dist.frontends.stan.repairs import with_real_normalisers, with_supplied_functions
from ububu_dist.frontends.stan.terms import DensityTerm, Edit, Terms
from ububu_dist.frontends.stan.tree import Node, compiled, edited, literal
from ububu_dist.frontends.stan.variables import Places, places_by_name, unconstrained_places

_NO_CONSTRAINT = Node(kind="Constraint", code=0, args=[], raw="Identity")
COPY = "_copy__"  # the suffix of a parameter's copy, which has the same type


class Part(NamedTuple):
    """A program that sums some terms. It takes constrained parameters, except those in `transformed`."""

    whole: "Parts"
    library: Library
    places: Places  # each parameter's positions in this program's vector
    transformed: Collection[str]

    def point(self, x: np.ndarray) -> np.ndarray:
        """This program's point for the point x of the whole program."""
        point, values = np.zeros(self.library.model.param_unc_num()), self.whole.constrained(x)
        for name, at in self.places.items():
            point[at] = (
                x[self.whole.free[name]] if name in self.transformed else values[name.removesuffix(COPY)]
            )
        return point

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """The sum of the terms at each row of x, which is a point of the whole program."""
        return self.library.log_densities(np.array(list(map(self.point, x))))


class Parts:
    """Builds a `Part` from any of a program's terms. `free` has the positions of Stan's parameters."""

    def __init__(self, program: Program, free: Places) -> None:
        assert program.blocks is not None
        self.blocks, self.free, self._data = program.blocks, free, program.data.as_json()
        self._tree = edited(with_real_normalisers(_with_densities_kept(self.blocks, self._data)), _constant)
        self.terms = Terms(self.blocks, self._tree)

    def whole(self) -> Library:
        return self._built(self._tree.density)

    def of(
        self,
        terms: Iterable[DensityTerm],
        transformed: Collection[str] = (),
        edit: Edit | None = None,
        guards: bool = False,
        copied: Collection[str] = (),
    ) -> Part:
        """The program that adds up these terms, and the log Jacobians of the `transformed` parameters.

        `edit` and `guards` are as for `Terms.adding`. Each parameter in `copied` is declared twice.
        """
        statements, declared = [], dict(self.blocks.parameters)
        for node in self.terms.adding(terms, edit, guards):
            if is_parameter(node) and node.name not in transformed:
                node = node.but(constraint=_NO_CONSTRAINT, read_dims=node.size.dims)
                declared[node.name] = declared[node.name]._replace(constraint=None)
                declared[node.name + COPY] = declared[node.name]
            statements += [node, node.but(name=node.name + COPY)] if node.name in copied else [node]
        library = self._built(statements)
        places = unconstrained_places(library.model.param_unc_names(), declared)
        return Part(self, library, places, transformed)

    def constrained(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The constrained value of each parameter, at a point of the whole program."""
        stan, places = self._constraining()
        values = stan.model.param_constrain(x)
        return {name: values[at] for name, at in places.items()}

    @once
    def _constraining(self) -> tuple[Library, Places]:
        library = self._built([each for each in self._tree.density if is_parameter(each)], reports=True)
        return library, places_by_name(library.model.param_names())

    def _built(self, density: list[Node], reports: bool = False) -> Library:
        tree = self._tree.but(density=density, outputs=[], output_names=[], inits=[])
        if reports:
            outputs = self.blocks.tree.outputs
            own = [*outputs[: self.blocks.transformed_start], outputs[self.blocks.generated_start - 1]]
            tree = reporting(
                tree.but(outputs=own, output_names=[*self.blocks.parameters]), {SENTINEL: literal(0)}
            )
        try:
            return Library.of(tree, self._data)
        except RuntimeError as error:
            raise InputError(
                f"{self.blocks.source.path}: stanli cannot run this program with its constants: "
                f"{plainly(error)} Write each ~ as target += with _lpdf or _lpmf."
            ) from None


def _with_densities_kept(blocks: Blocks, data: str) -> Node:
    """The tree with the user's own densities still as calls, so that their variates can be read.

    The compiler inlines a function unless it is overloaded, so we add an unused overload of each.
    """
    names = {each.name for each in blocks.tree.functions if each.name.endswith(("_lpdf", "_lpmf"))}
    types = {name: "real" if name.endswith("_lpdf") else "int" for name in names}
    overloads = "".join(f"real {name}(array[,,,,,,,] {own} x) {{ return 0; }}" for name, own in types.items())
    text, at = blocks.source.text, blocks.source.code.find("{") + 1  # the functions are the first block
    with suppress(RuntimeError):  # stanli can run some functions only if they are inlined
        if names and Library.of(
            tree := with_supplied_functions(compiled(text[:at] + overloads + text[at:])), data
        ):
            return tree
    return blocks.tree


def _constant(node: Node) -> Node | None:
    """The replacement for a density that drops its constants: the same density with them."""
    if node.kind == "Call" and node.drops_constants:
        return node.but(drops_constants=0, args=edited(node.args, _constant))
    if node.kind == "Var" and node.name.endswith(("_lupdf", "_lupmf")):  # the function passed to reduce_sum
        return node.but(name=node.name[:-4] + node.name[-3:])
    return None
