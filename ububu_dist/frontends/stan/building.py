"""From a Stan program and its data to a `Library`, or to an error that names the place and the remedy."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ububu_dist.data.source import read_bytes
from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.data import Data
from ububu_dist.frontends.stan.declarations import Declaration, declarations
from ububu_dist.frontends.stan.generated import keeping, left_out
from ububu_dist.frontends.stan.library import Library, Recipe, plainly
from ububu_dist.frontends.stan.priors import Pair, fixed_priors
from ububu_dist.frontends.stan.source import Source
from ububu_dist.frontends.stan.variables import places_by_name

_STANC = re.compile(
    r"(?P<kind>\w+ error) in '[^']*', line (?P<line>\d+), column (?P<column>\d+).*?-{20,}\n\n(?P<cause>.*)",
    re.DOTALL,
)
_SIZING = "{functions} data {{{data}}} generated quantities {{int ububu_size = {size};}}"
_SOLVER = re.compile(r"\b(ode_|dae|integrate_|algebra_solver|solve_|laplace_)\w*\s*\(|\bwhile\b")
_UNSUPPORTED = re.compile(
    r"(?i)unsupported|not supported|malformed|not implemented|parameter read dimensions"
)
_BY_BRIDGESTAN = "Compile it with bridgestan.compile_model, and give the .so file as the program."


class Program(NamedTuple):
    library: Library
    source_hash: str
    parameters: Mapping[str, Declaration]  # empty without the source
    priors: Mapping[str, Pair]  # likewise
    solves: bool
    left_out: list[str]  # of the generated quantities
    with_nan: list[str]  # of the data


def build_source(path: str, data: Data, generated: Sequence[str]) -> Program:
    _check_syntax(source := Source(path))
    text, declared = keeping(source, generated), declarations(source, "data")
    data = _fitted(source, data.declared(declared), declared)
    try:
        library = Library(Recipe(text, data.as_json()))
    except RuntimeError as error:
        raise _refusal(source, plainly(error)) from None
    parameters = declarations(source, "parameters")
    return Program(
        library,
        hashlib.sha256(source.text.encode()).hexdigest(),
        parameters,
        fixed_priors(source, parameters),
        bool(_SOLVER.search(source.code)),
        left_out(source, generated),
        data.with_nan(),
    )


def build_compiled(path: str, data: Data, generated: Sequence[str]) -> Program:
    if generated:
        raise InputError("generated needs the program's source. Give the .stan file, or leave it out.")
    try:
        library = Library(Recipe(compiled := read_bytes(path), data.as_json()))
    except (OSError, AttributeError) as error:
        cause = str(error).rpartition(".so: ")[2]
        raise InputError(
            f"{path} cannot be loaded as a BridgeStan model: {cause}. Compile it again on this machine."
        ) from None
    except RuntimeError as error:
        raise InputError(f"{data.name} does not fit {path}: {plainly(error)} Correct the data.") from None
    names = library.model.param_names(include_gq=True)[library.model.param_num() :]
    return Program(
        library,
        hashlib.sha256(compiled).hexdigest(),
        {},
        {},
        True,
        list(places_by_name(names)),
        data.with_nan(),
    )


def _check_syntax(source: Source) -> None:
    import stanli

    try:
        stanli.stan_to_mir(source.text)
    except RuntimeError as error:
        if not (found := _STANC.search(str(error))):
            raise _refusal(source, plainly(error)) from None
        line, cause = source.lines[min(int(found["line"]), len(source.lines)) - 1], found["cause"].strip()
        remedy = "Fix that line."
        if "cannot be integers" in cause:
            remedy = "Sum a discrete parameter out of the model, as log_sum_exp and log_mix do."
        caret = re.sub(r"\S", " ", line.text[: int(found["column"])])
        raise InputError(
            f"{line.place}: {found['kind'].lower()}.\n  {line.text}\n  {caret}^\n{cause}\n{remedy}"
        ) from None


def _refusal(source: Source, cause: str) -> InputError:
    if _UNSUPPORTED.search(cause):
        return InputError(f"{source.path}: stanli cannot run this program: {cause[:200]} {_BY_BRIDGESTAN}")
    return InputError(
        f"{source.path} cannot be built with this data: {cause} Correct the program or the data."
    )


def _fitted(source: Source, data: Data, declared: Mapping[str, Declaration]) -> Data:
    """stanli checks only how many numbers an array has, and would read a transposed matrix as garbage."""
    values = dict(data.values)
    for name, declaration in declared.items():
        if declaration.is_plain:
            shape = _shape(source, data._replace(values=values), declared, declaration)
            if name not in values and 0 in shape:
                values[name] = np.zeros(shape, int)
            if name in values:
                values[name] = data._replace(values=values).fitted(declaration, shape)
        if name not in values:
            raise data.misfit(declaration, "is missing", "Add it.")
    data = data._replace(values=values)
    try:
        Library(Recipe(_blocks(source, "functions", "data"), data.as_json()))
    except RuntimeError as error:
        cause = plainly(error)
        for name in (word for word in re.findall(r"\w+", cause) if word in declared):
            raise data.misfit(declared[name], f"is not as declared: {cause[:-1]}", "Correct it.") from None
        raise _refusal(source, cause) from None
    return data


def _shape(
    source: Source, data: Data, declared: Mapping[str, Declaration], declaration: Declaration
) -> tuple[int, ...]:
    """Stan itself works out any size that is more than a number or a name, from the variables before it."""
    sizes = []
    for size in declaration.sizes:
        if size.isdigit() or size in data.values:
            sizes.append(int(data.values.get(size, size)))
            continue
        earlier = {
            name: data.values[name] for name, each in declared.items() if each.start < declaration.start
        }
        block = source.text[source.block("data").start : declaration.start]
        program = _SIZING.format(functions=_blocks(source, "functions"), data=block, size=size)
        try:
            model = Library(Recipe(program, data._replace(values=earlier).as_json())).model
            sizes.append(int(model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))[0]))
        except RuntimeError as error:
            raise data.misfit(
                declaration, f"has no known size: {plainly(error)[:-1]}", "Correct it."
            ) from None
    if min(sizes, default=0) < 0:
        raise data.misfit(declaration, f"would have the shape {tuple(sizes)}", "Correct its sizes.")
    return tuple(sizes)


def _blocks(source: Source, *names: str) -> str:
    return "\n".join(f"{name} {{{source.text[source.block(name)]}}}" for name in names)
