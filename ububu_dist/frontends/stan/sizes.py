"""What follows from a program's data alone; and the sizes that stanli does not check."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress

import numpy as np

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.data import Data
from ububu_dist.frontends.stan.declarations import declarations, declared, split
from ububu_dist.frontends.stan.library import Library, Recipe
from ububu_dist.frontends.stan.source import Source
from ububu_dist.frontends.stan.statements import WORD, edited, statements
from ububu_dist.frontends.stan.variables import places_by_name
from ububu_dist.job.options import MAX_OUTPUTS
from ububu_dist.models.fingerprint import probe_offsets

_BLOCKS = ("functions", "transformed data", "transformed parameters", "model", "generated quantities")
_DATA_BLOCKS = ("functions", "data", "transformed data")
_AXES = {"int": 0, "real": 0, "vector": 1, "row_vector": 1, "matrix": 2}
_WHOLE = re.compile(r"([A-Za-z]\w*)\s*=(?!=)")
_MISFIT = re.compile(r"ububu_size (\w+) at (\d+): (\d+) for (\d+)")


def evaluated(blocks: str, data: Data, sizes: Sequence[str]) -> list[int]:
    """Stan itself works out any size that is more than a number or a name, after these blocks."""
    if all(size.isdigit() or size in data.values for size in sizes):
        return [int(data.values.get(size, size)) for size in sizes]
    found = _computed(blocks, data, [f"int ububu_{number} = {size};" for number, size in enumerate(sizes)])
    if len(found) < len(sizes):
        raise RuntimeError("stanli cannot compute it")
    return [int(each) for each in found.values()]


def transformed_data(source: Source, data: Data, names: Collection[str]) -> dict[str, np.ndarray]:
    """The values of those among these names that the block of that name declares."""
    own = [
        each
        for name, each in declarations(source, "transformed data").items()
        if name in names and each.kind in _AXES
    ]
    lines = []
    for each in own:
        outer = len(each.sizes) - _AXES[each.kind]
        array, inner = (
            f"[{', '.join(sizes)}]" * bool(sizes) for sizes in (each.sizes[:outer], each.sizes[outer:])
        )
        lines.append(f"{'array' * bool(array)}{array} {each.kind}{inner} ububu_{each.name} = {each.name};")
    with suppress(RuntimeError):
        found = _computed(source.blocks(*_DATA_BLOCKS), data, lines) if own else {}
        return {
            each.name: found[each.name].astype(int if each.kind == "int" else float)
            for each in own
            if each.name in found
        }
    return {}


def _computed(blocks: str, data: Data, lines: Sequence[str]) -> dict[str, np.ndarray]:
    model = Library(Recipe(f"{blocks} generated quantities {{{''.join(lines)}}}", data.as_json())).model
    values = model.param_constrain(np.zeros(0), include_gq=True, rng=model.new_rng(0))
    places = places_by_name(model.param_names(include_gq=True))
    return {name.removeprefix("ububu_"): values[at] for name, at in places.items()}


def check_limit(source: Source, data: Data) -> None:
    """Before stanli allocates them."""
    own = [
        *declarations(source, "parameters").values(),
        *declarations(source, "transformed parameters").values(),
    ]
    try:
        blocks = source.blocks(*_DATA_BLOCKS)
        sizes = iter(evaluated(blocks, data, [size for each in own for size in each.sizes]))
    except RuntimeError:
        return  # building the whole program gives the cause
    counts = [math.prod(next(sizes) for _ in each.sizes) for each in own]
    if sum(counts) > MAX_OUTPUTS:
        largest = own[counts.index(max(counts))]
        raise InputError(
            f'{largest.line.place}: with "{largest.name}", the program has {sum(counts):,} parameters and '
            f"transformed parameters, and the limit is {MAX_OUTPUTS:,}. Check its sizes in the data."
        )


def check_assignments(source: Source, data: Data) -> None:
    """Stan stops where a value does not have its variable's size. stanli keeps it, if it holds only data."""
    if not (edits := list(_checks(source))):
        return
    text, end = source.text, source.block("transformed data").stop
    if all(span.stop <= end for span, _ in edits) and not source.code[source.block("functions")].strip():
        text = text[: end + 1]
    try:
        model = Library(Recipe(edited(text, edits), data.as_json())).model
        if size := model.param_unc_num():
            model.log_density(point := probe_offsets(size, 0))
            model.param_constrain(point, include_tp=True, include_gq=True, rng=model.new_rng(0))
    except RuntimeError as error:
        if found := _MISFIT.search(str(error)):  # any other fault is found with the program as it stands
            line = source.line_at(int(found[2]))
            raise InputError(
                f'{line.place}: "{found[1]}" has size {found[4]}, and gets a value of size {found[3]}. '
                f"Make them agree.\n    {line.text.strip()}"
            ) from None


def _checks(source: Source) -> Iterator[tuple[slice, str]]:
    varying = {*declarations(source, "parameters"), *declarations(source, "transformed parameters")}
    ranks: dict[str, int] = {}
    for block in _BLOCKS:
        for each in statements(source, block):
            new = {name: sizes for name, kind, sizes, _ in declared(each.code) if kind != "tuple"}
            ranks |= {name: len(sizes) for name, sizes in new.items()}
            values = {
                name: next(split(each.code[found.end() : -1]))
                for name in (new or [whole[1] for whole in [_WHOLE.match(each.code)] if whole])
                if ranks.get(name) and (found := re.search(rf"\b{name}\s*=(?!=)", each.code))
            }
            checks = "".join(
                _check(name, value, new.get(name), ranks[name], each.span.start)
                for name, value in values.items()
                if not (block in _BLOCKS[2:4] and varying & set(WORD.findall(value)))  # stanli checks these
            )
            if checks:
                text = source.text[each.span]
                yield each.span, text + checks if new else f"{{{checks}{text}}}"


def _check(name: str, value: str, sizes: Sequence[str] | None, rank: int, at: int) -> str:
    """Stan lets an empty variable take any size."""
    sizes = sizes or [f"dims({name})[{axis + 1}]" for axis in range(rank)]
    return "".join(
        f"if (({size}) != 0 && dims({value})[{axis}] != ({size})) "
        f'reject("ububu_size {name} at {at}: ", dims({value})[{axis}], " for ", {size});'
        for axis, size in enumerate(sizes, 1)
    )
