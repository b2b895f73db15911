"""Removing the generated quantities that were not asked for.

A random one cannot be estimated: it is not a function of the parameters, so coupled chains never agree on it.
"""

from collections.abc import Sequence

from ububu_dist.errors import InputError
from ububu_dist.frontends.stan.declarations import Blocks
from ububu_dist.frontends.stan.flow import Step, needed_for, sliced, steps, with_unique_names
from ububu_dist.frontends.stan.tree import Node, do, literal, variable, walk
from ububu_dist.job.faults import suggest

# A dummy output that ends every program. Without it, stanli would evaluate the whole density just to
# constrain a point. It also shows when stanli cannot run the block, since all the block's names are then
# missing.
SENTINEL = "ububu_unused"
REJECTS = ("FnReject", "FnFatalError")


def keeping(blocks: Blocks, wanted: Sequence[str], random: bool = False) -> Node:
    """The program with only these generated quantities, what they need, and the checks that guard them.

    Raises:
        InputError: A name is not a generated quantity; or it needs random numbers, and `random` is false.
    """
    known, tree = blocks.generated, blocks.tree
    for name in (name for name in wanted if name not in known):
        remedy = suggest(name, known) if known else "The program has none."
        raise InputError(f'"{name}" is not a generated quantity of {blocks.source.path}. {remedy}')
    statements = with_unique_names(tree.outputs[blocks.generated_start :])
    every = list(steps(statements))
    # The last statements write the quantities, in order. A tuple has several, which stanli cannot run.
    writes = [
        step for step in every if step.node.name == "FnWriteParam" and "Tuple" not in step.node.args[0].raw
    ]
    plain = [name for name, each in known.items() if "STuple" not in (each.size.base, each.size.element)]
    writing, needed = dict(zip(plain, writes, strict=False)), []
    for name in wanted:
        needed += (own := needed_for(every, [writing[name]] if name in writing else [], {name}))
        if not random:
            _refuse_random(blocks, name, own)
    set_here = {name for step in needed for name in step.sets}
    for step in every if wanted else ():
        if step.node.name in REJECTS or (step.node.name == "FnCheck" and step.reads & set_here & set(known)):
            guard = needed_for(every, [step])
            needed += guard if random or not any(map(_random_calls, guard)) else []
    names = [name for name in tree.output_names if name not in known or name in wanted]
    outputs = tree.outputs[: blocks.generated_start] + sliced(statements, needed)
    return reporting(tree.but(outputs=outputs, output_names=names), {SENTINEL: literal(0)})


def reporting(tree: Node, values: dict[str, Node]) -> Node:
    """The program with a further output for each of the named integer expressions."""
    size, statements = Node(kind="Size", base="SInt", dims=[], element="", raw=""), []
    for name, value in values.items():
        own = Node(kind="Decl", name=name, size=size, data_only=1, value=value)
        statements += [own.but(constraint=None, read_dims=[], raw=""), do("FnWriteParam", variable(own))]
    return tree.but(outputs=tree.outputs + statements, output_names=[*tree.output_names, *values])


def _random_calls(step: Step) -> list[str]:
    return [node.name for node in walk([step.node, step.conditions]) if node.name.endswith("_rng")]


def _refuse_random(blocks: Blocks, name: str, needed: list[Step]) -> None:
    for step in needed:
        for function in _random_calls(step):
            drawn = next(iter(step.sets & blocks.generated.keys()), name)
            raise InputError(
                f"{blocks.generated[drawn].line.place}: {name} needs the value declared here, which depends "
                f"on {function}, and random quantities cannot be estimated. Take it out of generated; "
                "ub.sample draws it."
            )
