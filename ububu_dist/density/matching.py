"""Posterior draws, matched entry by entry to the parameters of the same model on new data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ububu_dist.base.notices import Notice
from ububu_dist.data.table import listed
from ububu_dist.errors import InputError

NEW = -1  # in place of a position in the draws, for an entry that they lack


class LabelledAxis(NamedTuple):
    name: str | None = None
    labels: Sequence[Any] | None = None


class Matched(NamedTuple):
    """A parameter's draws, in the shape that it has on the new data."""

    values: np.ndarray  # [draws, ...]. A new entry holds a copy of an old one.
    places: tuple[np.ndarray, ...]  # along each axis, each entry's position in the draws, or NEW

    @property
    def grown(self) -> list[int]:
        """The axes that have new entries."""
        return [axis for axis, own in enumerate(self.places) if (own == NEW).any()]

    @property
    def known(self) -> np.ndarray:
        """Which entries the draws have."""
        known = np.ones(self.values.shape[1:], bool)
        for axis, own in enumerate(self.places):
            np.moveaxis(known, axis, 0)[own == NEW] = False
        return known


class PosteriorDraws(NamedTuple):
    """The draws of a fitted model, with the labels of that model and of the one on new data.

    Attributes:
        values: Each variable, [draws, ...].
        observed: The names of the fitted model's observed variables.
        old: The axes of each variable in the draws.
        new: The axes of each variable on the new data. Any variable, or its last axes, may be left out.
    """

    values: Mapping[str, np.ndarray]
    observed: Collection[str]
    old: Mapping[str, Sequence[LabelledAxis]]
    new: Mapping[str, Sequence[LabelledAxis]]

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(next(iter(self.values.values())))

    def has(self, name: str) -> bool:
        return self._stored(name) in self.values

    def fitted_shape(self, name: str) -> tuple[int, ...]:
        return self.values[self._stored(name)].shape[1:]

    def is_of_other_rows(self, name: str, shape: tuple[int, ...]) -> bool:
        """Whether a variable has another shape on the new data, and no labels to match its entries by."""
        is_labelled = any(axis.labels is not None for axis in self.new.get(name, ()))
        return self.has(name) and self.fitted_shape(name) != shape and not is_labelled

    def matched(self, name: str, shape: tuple[int, ...]) -> Matched:
        """A parameter's draws in a new shape. An axis is matched by label if both sides label it.

        Raises:
            InputError: The draws lack the parameter, or its entries cannot be matched.
        """
        if not self.has(name):
            raise InputError(
                f'The draws have no "{name}", which is a parameter of the model. Give the draws of this '
                "model, with all its parameters reported."
            )
        values = self.values[self._stored(name)]
        if values.ndim - 1 != len(shape):
            raise InputError(
                f'"{name}" has shape {values.shape[1:]} in the draws, and {shape} in the model. Only the '
                "lengths of its axes may change: give the model that was fitted, on the new data."
            )
        places = tuple(self._places(name, axis, length) for axis, length in enumerate(shape))
        for axis, own in enumerate(places, 1):
            values = values.take(own.clip(0), axis)
        return Matched(values, places)

    def _stored(self, name: str) -> str:
        """A variable's name in the draws, where a slash may have become a dot."""
        return name if name in self.values else name.replace("/", ".")

    def _axes(self, name: str, axis: int) -> tuple[LabelledAxis, LabelledAxis, int]:
        """An axis in the draws and on the new data, and its length in the draws."""
        own, stored = self.new.get(name, ()), self._stored(name)
        new = own[axis] if axis < len(own) else LabelledAxis()
        return self.old[stored][axis], new, self.fitted_shape(name)[axis]

    def _places(self, name: str, axis: int, length: int) -> np.ndarray:
        old, new, fitted = self._axes(name, axis)
        if new.labels is not None and len(new.labels) != length and new.name is None:
            new = LabelledAxis()  # the labels are those of the entries that a mask leaves
        if new.labels is not None and len(new.labels) != length:
            raise InputError(
                f'Axis {axis} of "{name}" has {length:,} entries, and {len(new.labels):,} labels. Give '
                "coords that have one label for each entry."
            )
        if (found := _by_label(name, old, new, length)) is not None:
            return found
        if new.labels is None:
            self._refuse_if_others_moved(name, fitted, length)
        return _by_position(fitted, length)

    def _refuse_if_others_moved(self, name: str, fitted: int, length: int) -> None:
        """A bare axis may stand for a labelled one, as when theta = mu + tau * z and only theta has dims."""
        for other in filter(self.has, self.new):
            for axis in range(min(len(self.new[other]), len(self.old[self._stored(other)]))):
                old, new, before = self._axes(other, axis)
                if new.labels is None or (before, len(new.labels)) != (fitted, length):
                    continue
                found = _by_label(other, old, new, length)
                if found is not None and not np.array_equal(found, _by_position(fitted, length)):
                    raise InputError(
                        f'The labels of "{other}" have moved. "{name}" has an axis of the same length with '
                        "no labels, so its entries cannot be matched. Label its axes by dims and coords, "
                        "both in the fitted model and in the new one."
                    )


def cannot_grow(name: str, cause: str, remedy: str) -> InputError:
    """The error for a parameter whose new entries cannot be drawn exactly."""
    return InputError(
        f'"{name}" has new entries, which cannot be drawn from its prior, since {cause}. {remedy} Or fit the '
        "model with those entries in it, and no observations for them."
    )


def drawn_afresh(names: Sequence[str]) -> list[Notice]:
    """The warning, if there are any `names`, that those discrete parameters are taken to be of new rows."""
    message = (
        f"The discrete {listed(names)} has another shape than in the draws, so its values come from the "
        "prior, as for new rows. To keep the fitted values of some entries, label its axes in both models."
    )
    return [Notice("unfitted", message)] * bool(names)


def _by_position(fitted: int, length: int) -> np.ndarray:
    return np.where(np.arange(length) < fitted, np.arange(length), NEW)


def _by_label(name: str, old: LabelledAxis, new: LabelledAxis, length: int) -> np.ndarray | None:
    """The position of each new label among the old ones; or None if the axis must be matched by position."""
    if old.labels is None:
        return None
    before = _index(old.labels)
    # A site whose entries are partly masked has only the others in the draws, labelled by their positions.
    is_cut = old.name is None and set(before) <= set(map(str, range(length)))
    if new.labels is None and not is_cut:
        return None
    after = _index(range(length) if new.labels is None else new.labels)
    is_numbered = before.dtype.kind == "i" and np.array_equal(before, np.arange(len(before)))
    if before.equals(after) or (is_numbered and after.dtype.kind not in "iuf"):  # ArviZ numbers a bare axis
        return None
    if not (before.is_unique and after.is_unique):
        raise InputError(
            f'The labels of "{name}" repeat, so its entries cannot be matched. Make them distinct.'
        )
    found, texts = before.get_indexer(after), {str(each): at for at, each in enumerate(before)}
    return np.where(found == NEW, [texts.get(str(each), NEW) for each in after], found)  # a file holds text


def _index(labels: Sequence[Any]) -> Any:
    import pandas

    index = pandas.Index(list(labels), tupleize_cols=False)
    if index.inferred_type == "date":
        index = pandas.to_datetime(index)
    return index.tz_convert(None) if getattr(index, "tz", None) else index
