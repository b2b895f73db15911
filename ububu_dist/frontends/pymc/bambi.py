"""A Bambi model's PyMC model, and its quantities as Bambi's own `fit` reports them."""

from typing import Any

BARE_NOTE = (
    "This PyMC model is from Bambi, which centres the predictors, so any Intercept is the one at their "
    "means. For the one that Bambi reports, give from_pymc the Bambi model itself."
)


def is_bambi(model: Any) -> bool:
    return any(kind.__module__ == "bambi.models" for kind in type(model).__mro__)


def is_from_bambi(pymc_model: Any) -> bool:
    return "__obs__" in pymc_model.coords


def read_bambi(model: Any) -> tuple[Any, dict[str, Any], list[str]]:
    """Returns the PyMC model, each intercept for the uncentred predictors, and the names to report."""
    import pytensor.tensor as pt
    from bambi.utils import get_aliased_name

    if not model.built:
        model.build()
    pymc_model, intercepts, hidden = model.backend.model, {}, set()
    for part in model.backend.distributional_components.values():
        hidden.add(get_aliased_name(part.component))  # a value for every row of the data
        if (design := getattr(part, "design_matrix_without_intercept", None)) is not None:
            centred = pymc_model[name := get_aliased_name(part.component.intercept_term)]
            slopes = [pymc_model[get_aliased_name(term)] for term in part.component.common_terms.values()]
            stacked = pt.concatenate([each.reshape((-1, centred.size)) for each in slopes])
            intercepts[name] = centred - (design.mean(axis=0) @ stacked).reshape(
                centred.shape, ndim=centred.ndim
            )
    names = [each.name for each in (*pymc_model.free_RVs, *pymc_model.deterministics)]
    offsets = {f"{name}_offset" for name in names}
    return pymc_model, intercepts, [name for name in names if name not in hidden | offsets]
