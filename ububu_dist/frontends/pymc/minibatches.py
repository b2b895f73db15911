"""Makes a PyMC model that uses `pm.Minibatch` read all its rows."""

from typing import Any


def with_all_rows(model: Any) -> Any:
    """A copy of the model with each minibatch replaced by its whole data; or the model, if it has none."""
    from pymc.data import MinibatchOp
    from pymc.model.transform.basic import remove_minibatched_nodes
    from pytensor.graph.traversal import ancestors

    graphs = ancestors([*model.named_vars.values(), *model.rvs_to_values.values()])
    if not any(each.owner and isinstance(each.owner.op, MinibatchOp) for each in graphs):
        return model
    # PyMC copies only models that have no initial values.
    bare, initial = object.__new__(type(model)), model.rvs_to_initial_values
    vars(bare).update(vars(model))
    bare.rvs_to_initial_values = dict.fromkeys(initial)
    whole = remove_minibatched_nodes(bare)
    for variable, value in initial.items():
        whole.set_initval(whole[variable.name], value)
    places = {variable.name: at for at, variable in enumerate((*model.free_RVs, *model.deterministics))}
    for variables in (whole.free_RVs, whole.deterministics):  # the copy has lost the user's order
        variables.sort(key=lambda variable: places[variable.name])
    return whole
