"""From a Stan program and its data to a `Library`, or to an error that names the place and the remedy."""

import hashlib
import json
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ububu_dist.data.source import read_bytes
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.data import Data
from ububu_dist.frontends.stan.declarations import Blocks, Declaration
from ububu_dist.frontends.stan.generated import keeping
from ububu_dist.frontends.stan.library import Library, Recipe, plainly
from ububu_dist.frontends.stan.repairs import built, with_supplied_functions
from ububu_dist.frontends.stan.sizes import check_assignments, check_limit, evaluated
from ububu_dist.frontends.stan.source import Source
from ububu_dist.frontends.stan.tree import Node, compiled, deep_recursion, encoded, is_plain, walk
from ububu_dist.frontends.stan.variables import places_by_name

_STANC = re.compile(
    r"(?P<kind>\w+ error) in '[^']*', line (?P<line>\d+), column (?P<column>\d+).*?-{20,}\n\n(?P<cause>.*)",
    re.DOTALL,
)
_SOLVERS = ("ode_", "dae", "integrate_", "algebra_solver", "solve_", "laplace_")  # name prefixes
# stanli has too many messages for its own limitations to list. So we list the errors that Stan also gives.
_OWN_STAGE = re.compile(r"(?i)^stanli|portable mir|unsupported|not supported|not implemented")
_PROGRAMS_FAULT = re.compile(
    r"(?i)out of (bounds|range)|mismatch|do not match|must (be|have)(?! known)|negative|reject"
)
_GAVE_UP = re.compile(r"failed at every probe point \((.*)\), so")
_BY_BRIDGESTAN = "Compile it with bridgestan.compile_model, and give the .so file as the program."


class Program(NamedTuple):
    library: Library
    blocks: Blocks | None  # None for a library that BridgeStan compiled
    data: Data
    source_hash: str
    solves: bool
    generated: list[str]  # all the program's generated quantities, even those that `library` leaves out

    @property
    def parameters(self) -> Mapping[str, Declaration]:
        return self.blocks.parameters if self.blocks else {}


@deep_recursion()
def build_source(path: str, data: Data, generated: Sequence[str]) -> Program:
    blocks = Blocks(source := Source(path), _compiled(source))
    tree, data = keeping(blocks, generated), _fitted(blocks, data.declared(blocks.data))
    check_limit(blocks, data)
    library = _built(source, tree, data)
    check_assignments(blocks, data)
    if generated and not generates(library):
        for cause in _failures(blocks, data, generated).values():
            raise InputError(f"{cause} Or take it out of generated.")
    solves = any(
        node.kind == "While" or (node.kind == "Call" and node.name.startswith(_SOLVERS))
        for node in walk(blocks.tree)
    )
    source_hash = hashlib.sha256(source.text.encode()).hexdigest()
    return Program(library, blocks, data, source_hash, solves, list(blocks.generated))


def generates(library: Library) -> bool:
    """Whether stanli can compute the library's transformed parameters and generated quantities."""
    return library.model.param_num(include_gq=True) > library.model.param_num()


def library_for(program: Program, names: Sequence[str]) -> Library:
    """A library that computes these generated quantities, which must use no random numbers."""
    if program.blocks is None or not names:
        return program.library
    library = _built(program.blocks.source, keeping(program.blocks, names), program.data)
    for cause in () if generates(library) else _failures(program.blocks, program.data, names).values():
        raise InputError(cause)
    return library


def generating(program: Program) -> tuple[Library, dict[str, str]]:
    """A library for the generated quantities that stanli can run, and an error message for each other one."""
    blocks, data, names = program.blocks, program.data, program.generated
    if blocks is None or not names:
        return program.library, {}
    with suppress(InputError):
        if generates(library := _built(blocks.source, keeping(blocks, names, random=True), data)):
            return library, {}
    failed = _failures(blocks, data, names)
    sound = [name for name in names if name not in failed]
    return _built(blocks.source, keeping(blocks, sound, random=True), data), failed


def _failures(blocks: Blocks, data: Data, names: Sequence[str]) -> dict[str, str]:
    """An error message for each quantity that fails alone. Only `stanli.Model` gives the cause."""
    import stanli

    found, declared = {}, blocks.generated
    for name in names:
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                stanli.Model(
                    mir=encoded(keeping(blocks, [name], random=True)), data=json.loads(data.as_json())
                )
                causes = [cause for each in said for cause in _GAVE_UP.findall(str(each.message))]
            except RuntimeError as error:
                causes = [str(error)]
        for cause in causes[:1]:
            remedy = "Correct it." if _PROGRAMS_FAULT.search(cause) else "Compute it from the draws instead."
            found[name] = (
                f'{declared[name].line.place}: stanli cannot compute "{name}": {plainly(cause)} {remedy}'
            )
    return found


def _built(source: Source, tree: Node, data: Data) -> Library:
    try:
        return built(tree, data.as_json())
    except RuntimeError as error:
        raise _refusal(source, error) from None


def build_compiled(path: str, data: Data, generated: Sequence[str]) -> Program:
    if generated:
        raise InputError("generated needs the program's source. Give the .stan file, or leave it out.")
    try:
        library = Library(Recipe(binary := read_bytes(path), data.with_integers().as_json()))
    except (OSError, AttributeError) as error:
        cause = str(error).rpartition(".so: ")[2]
        raise InputError(
            f"{path} cannot be loaded as a BridgeStan model: {cause}. Compile it again on this machine."
        ) from None
    except RuntimeError as error:
        raise InputError(f"{data.name} does not fit {path}: {plainly(error)} Correct the data.") from None
    names = library.model.param_names(include_gq=True)[library.model.param_num() :]
    generated = list(places_by_name(names))
    return Program(library, None, data, hashlib.sha256(binary).hexdigest(), True, generated)


def _compiled(source: Source) -> Node:
    try:
        return with_supplied_functions(compiled(source.text))
    except RuntimeError as error:
        if not (found := _STANC.search(str(error))):
            raise _refusal(source, error) from None
        line, cause = source.lines[min(int(found["line"]), len(source.lines)) - 1], found["cause"].strip()
        remedy = "Fix that line."
        if "cannot be integers" in cause:
            remedy = "Sum a discrete parameter out of the model, as log_sum_exp and log_mix do."
        caret = re.sub(r"\S", " ", line.text[: int(found["column"])])
        raise InputError(
            f"{line.place}: {found['kind'].lower()}.\n  {line.text}\n  {caret}^\n{cause}\n{remedy}"
        ) from None


def _refusal(source: Source, error: Exception) -> InputError:
    cause = plainly(error)
    if "bad_alloc" in cause:
        return InputError(
            f"{source.path} does not fit in memory with this data. Check the sizes of its arrays."
        )
    if _OWN_STAGE.search(str(error)) and not _PROGRAMS_FAULT.search(cause):
        return InputError(
            f"{source.path}: stanli cannot run this program, though Stan may: {cause[:200]} {_BY_BRIDGESTAN}"
        )
    return InputError(
        f"{source.path} cannot be built with this data: {cause} Correct the program or the data."
    )


def _fitted(blocks: Blocks, data: Data) -> Data:
    """Check the data's shapes and bounds. stanli checks only sizes, and would misread a transposed matrix."""
    values, declared = dict(data.values), blocks.data
    for name, declaration in declared.items():
        if is_plain(declaration.size):
            shape = _shape(blocks, data._replace(values=values), declaration)
            if name not in values and 0 in shape:
                values[name] = np.zeros(shape, int)
            if name in values:
                values[name] = data._replace(values=values).fitted(declaration, shape)
        if name not in values:
            raise data.misfit(declaration, "is missing", "Add it.")
    data = data._replace(values=values)
    try:
        Library.of(blocks.reading(len(declared)), data.as_json())
    except RuntimeError as error:
        cause = plainly(error)
        for name in (word for word in re.findall(r"\w+", cause) if word in declared):
            raise data.misfit(declared[name], f"is not as declared: {cause[:-1]}", "Correct it.") from None
        raise _refusal(blocks.source, error) from None
    return data


def _shape(blocks: Blocks, data: Data, declaration: Declaration) -> tuple[int, ...]:
    names = list(blocks.data)[: list(blocks.data).index(declaration.name)]
    earlier = data._replace(values={name: data.values[name] for name in names})
    try:
        sizes = evaluated(blocks.reading(len(names)), earlier, declaration.size.dims)
    except RuntimeError as error:
        raise data.misfit(declaration, f"has no known size: {plainly(error)[:-1]}", "Correct it.") from None
    if min(sizes, default=0) < 0:
        raise data.misfit(declaration, f"would have the shape {tuple(sizes)}", "Correct its sizes.")
    return tuple(sizes)
