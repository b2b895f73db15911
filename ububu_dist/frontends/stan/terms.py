"""The terms that add up to a Stan program's log density, each classified as prior or likelihood.

Stan makes no such distinction. Here a density of data is likelihood, and a density of parameters is prior.
Any other term of the parameters is prior if it reads no data. If it reads data too, its role is unknown.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

from ububu_dist.frontends.stan.declarations import Blocks, is_parameter
from ububu_dist.frontends.stan.flow import Step, needed_for, sliced, steps, with_unique_names
from ububu_dist.frontends.stan.generated import REJECTS
from ububu_dist.frontends.stan.repairs import is_truncation
from ububu_dist.frontends.stan.tree import Node, block, edited, is_scalar, literal, variables, walk

_SUMS = ("Plus__", "Minus__", "PMinus__", "PPlus__")
_SIZES = ("FnLength", "size", "rows", "cols", "num_elements", "dims")
_CUMULATIVE = ("_lcdf", "_lccdf", "_cdf")
# A value's sources are the parameters that it depends on, and these marks: it reads data; it uses data as an
# index; it reads a density of data; it reads a density of parameters. No Stan name begins with a digit.
_DATA, _INDEX, _OF_DATA, _OF_PARAMETERS = "1 data", "2 index", "3 density of data", "4 density of parameters"

_NOTHING = literal(0.0)  # in place of a term that is left out

Role = Literal["prior", "likelihood", "constant", "unknown"]


class DensityTerm(NamedTuple):
    value: Node
    step: Step
    role: Role
    owners: frozenset[str]  # for a prior, the parameters that it is a density of
    reads: frozenset[str]  # all the parameters that it depends on
    form: Literal["density", "normaliser", "other"]  # "density": one call that no parameter switches off


Edit = Callable[[DensityTerm], tuple[Node, list[Node]]]


def is_density(node: Node) -> bool:
    return node.kind == "Call" and node.name.endswith(("_lpdf", "_lpmf"))


def subject(variate: Node) -> str | None:
    """The variable's name, if the variate is a variable, an indexed part of one, or either reshaped."""
    while variate.kind == "Indexed" or (
        variate.kind == "Call" and variate.name.startswith(("to_", "Transp"))
    ):
        variate = variate.args[0]
    return variate.name if variate.kind == "Var" else None


class Terms:
    """A program's terms, in `every`, and programs that add up only some of them."""

    def __init__(self, blocks: Blocks, tree: Node) -> None:
        self._parameters, self.statements = frozenset(blocks.parameters), with_unique_names(tree.density)
        self.steps, self._functions = list(steps(self.statements)), tree.functions
        self._origins = defaultdict(set, {each.name: {_DATA} for each in tree.prepare if each.kind == "Decl"})
        self._origins |= {name: {name} for name in self._parameters}
        size = -1
        while size < (size := sum(map(len, self._origins.values()))):  # until no variable gains a source
            for step in (step for step in self.steps if not is_parameter(step.node)):
                for name in step.sets:
                    self._origins[name] |= self._sources(step.node) | self._control(step)
        self._sums = self._running_sums()
        self.every: list[DensityTerm] = []
        for step in self.steps:
            self._add(step)

    def parameters_in(self, tree: Any) -> frozenset[str]:
        return self._parameters & self._sources(tree)

    def reads_data(self, term: DensityTerm) -> bool:
        return _DATA in self._sources(term.value)

    def adding(
        self, terms: Iterable[DensityTerm], edit: Edit | None = None, guards: bool = False
    ) -> list[Node]:
        """The density's statements, cut down to the parameters and what these terms need.

        Args:
            terms: The terms that are added to the target.
            edit: Gives the value to add in place of a term's own, and any statements to run before that.
            guards: Whether to keep each `reject`, and the checks of the transformed parameters.
        """
        values, before = {id(term.value): _NOTHING for term in self.every}, defaultdict[int, list[Node]](list)
        for term in terms:
            values[id(term.value)], first = edit(term) if edit else (term.value, [])
            before[id(term.step.node)] += first

        def replacement(node: Node) -> Node | None:
            if first := before.pop(id(node), None):
                return block(*first, edited(node, replacement))
            return values.get(id(node))

        def counts(node: Node) -> bool:
            if node.kind == "Target":
                return any(each is not _NOTHING for each in _summands(node.value))
            return is_parameter(node) or (guards and node.name in (*REJECTS, "FnCheck"))

        every = list(steps(statements := edited(self.statements, replacement)))
        return sliced(statements, needed_for(every, [step for step in every if counts(step.node)]))

    def _sources(self, tree: Any) -> set[str]:
        """The parameters and the marks that a value is computed from."""
        if isinstance(tree, list):
            return set().union(*map(self._sources, tree))
        if not isinstance(tree, Node) or (tree.kind == "Call" and tree.name in _SIZES):
            return set()
        if tree.kind == "Var":
            return self._origins.get(tree.name, set())
        found = self._sources([part for field, part in vars(tree).items() if field != "size"])
        if tree.kind == "Call" and tree.name.startswith("Index"):
            return {_INDEX if each == _DATA else each for each in found}
        if (variate := _variate(tree)) is not None:
            found.add(_OF_PARAMETERS if self.parameters_in(variate) else _OF_DATA)
        return found

    def _control(self, step: Step) -> set[str]:
        """The sources of a step's conditions, except for data that only gives the range of a `for` loop."""
        lengths = {id(end) for each in step.outer if each.kind == "For" for end in (each.first, each.last)}
        branches = [each for each in step.conditions if id(each) not in lengths]
        return self._sources(branches) | self.parameters_in(step.conditions)

    def _running_sums(self) -> set[str]:
        """The variables, such as brms's `lprior`, that are only ever added to the target or to each other."""
        reads = Counter(node.name for node in walk(self.statements) if node.kind == "Var")
        sums = {step.node.name for step in self.steps if step.node.kind == "Assign" and not step.node.indices}
        while True:
            adding = [step.node for step in self.steps if _adds(step.node, sums)]
            added = [(each, node.name) for node in adding for each in _summands(node.value)]
            added = [(each, to) for each, to in added if each.kind == "Var" and is_scalar(each)]
            counts = Counter(each.name for each, _ in added)
            own = {
                each.name for each, to in added if each.name != to and counts[each.name] == reads[each.name]
            }
            if sums <= own:
                return sums
            sums &= own

    def _add(self, step: Step) -> None:
        node = step.node
        if any(each.name.endswith("_lp") and each.kind in ("Call", "Do") for each in walk(node)):
            # This is rare, since the compiler nearly always inlines an _lp function.
            reads = self.parameters_in(node)
            self.every.append(DensityTerm(node.but(), step, "unknown", reads, reads, "other"))
        elif _adds(node, self._sums):
            values = [
                each for each in _summands(node.value) if each.kind != "Var" or each.name not in self._sums
            ]
            for value in sorted(values, key=lambda each: not is_density(each)):
                self.every.append(self._term(value, step, values))

    def _term(self, value: Node, step: Step, beside: list[Node]) -> DensityTerm:
        control = self._control(step)
        sources = self._sources(value) | control
        reads = self._parameters & sources
        if (density := self._normalised_by(value, step)) is not None:
            return density._replace(value=value, step=step, reads=reads, form="normaliser")
        if is_density(value) or (reads and _variate(value) is not None and sources & {_DATA, _INDEX}):
            variate = self._sources(_variate(value))
            owners = self._parameters & variate
            # A density of a residual, or of a literal as in 0 ~ normal(sum(b), 0.1), may have either role.
            either = (owners and _DATA in variate) or (value.name.endswith("_lpdf") and not variate)
            role: Role = (
                "unknown" if either or self._sums_a_prior(value) else "prior" if owners else "likelihood"
            )
            form: Any = "density" if is_density(value) and not control & self._parameters else "other"
            return DensityTerm(value, step, role, owners, reads, form)
        others = self._sources([each for each in beside if not is_density(each)]) | control
        reads_data, of = bool(others & {_DATA, _INDEX}), self._sources(beside) & {_OF_DATA, _OF_PARAMETERS}
        if not reads:  # a constant that is added to a likelihood is part of it, unless it has a cdf
            has_cdf = any(map(_is_cumulative, walk(value)))
            is_likelihood = of == {_OF_DATA} and self.parameters_in(beside) and not has_cdf
            role = "likelihood" if is_likelihood else "constant"
        elif sources & {_OF_DATA, _OF_PARAMETERS} == {_OF_DATA} and reads_data:
            role = "likelihood"  # such as a mixture
        else:
            role = "unknown" if reads_data else "prior"
        return DensityTerm(value, step, role, reads, reads, "other")

    def _sums_a_prior(self, value: Node) -> bool:
        """Whether this is a reduce_sum whose function holds a density of a parameter."""
        name = value.args[0].name.replace("_lup", "_lp") if value.name.startswith("reduce_sum") else None
        for function in (each for each in self._functions if each.name == name):
            shared = dict(zip(function.names[3:], value.args[3:], strict=False))
            read = variables([each.args[0] for each in walk(function) if is_density(each)])
            if self.parameters_in([shared[each] for each in read & shared.keys()]):
                return True
        return False

    def _normalised_by(self, value: Node, step: Step) -> DensityTerm | None:
        """The density that this term normalises: by T[,], or by subtracting a log cdf of its family."""
        earlier = [each for each in reversed(self.every) if is_density(each.value)]
        if any(map(is_truncation, step.outer)):
            return next(iter(earlier), None)
        calls = list(filter(_is_cumulative, walk(value)))
        if not calls or any(map(is_density, walk(value))) or not self.parameters_in(value):
            return None
        if not _is_subtracted(calls[0], step.node.value):  # an added cdf is a censored observation
            return None
        family, reads = calls[0].name.rpartition("_")[0], self.parameters_in(calls[0].args[1:])
        alike = (each for each in earlier if each.value.name.rpartition("_")[0] == family)
        return next((each for each in alike if self.parameters_in(each.value.args[1:]) == reads), None)


def _is_cumulative(node: Node) -> bool:
    return node.kind == "Call" and node.name.endswith(_CUMULATIVE)


def _is_subtracted(part: Node, value: Node) -> bool:
    """Whether the subexpression `part` enters `value` with a minus sign."""
    if value is part:
        return False
    at = next(at for at, each in enumerate(value.args) if any(node is part for node in walk(each)))
    negative = value.name == "PMinus__" or (value.name == "Minus__" and at == 1)
    negative |= value.name == "Times__" and value.args[1 - at].name == "PMinus__"
    return negative != _is_subtracted(part, value.args[at])


def _variate(node: Node) -> Node | None:
    """The first argument of a density or of a cdf; or the array that a reduce_sum slices."""
    if node.kind == "Call" and node.name.startswith("reduce_sum"):
        return node.args[1]
    return node.args[0] if is_density(node) or _is_cumulative(node) else None


def _adds(statement: Node, sums: set[str]) -> bool:
    return statement.kind == "Target" or (statement.kind == "Assign" and statement.name in sums)


def _summands(value: Node) -> Iterator[Node]:
    if value.kind == "Call" and value.name in _SUMS and all(map(is_scalar, value.args)):
        for each in value.args:
            yield from _summands(each)
    else:
        yield value
