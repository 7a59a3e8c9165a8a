"""The names of a model's states and actions, and the labels of the data frames that it is given."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import ParamSpec

import numpy as np

from jddvi._base.labelled import Axis, check_order, defining_axes, is_labelled
from jddvi.mdp.stored import Model, Stored

P = ParamSpec("P")


def as_labels(labels: Sequence[object] | None, name: str, count: int) -> tuple[str, ...] | None:
    if labels is None:
        return None
    texts = tuple(map(str, labels))
    if len(texts) != count or len(set(texts)) != count:
        raise ValueError(f"{name} must be {count} different names, not {len(set(texts))} among {len(texts)}")
    return texts


def ordered_by(*defining: str) -> Callable[[Callable[P, Model]], Callable[P, Model]]:
    """Check the labels of a constructor's arguments against those of the `defining` ones.

    The model remembers them for `check_labels`, outside its pytree, which stays that of an unlabelled model.
    """

    def decorate(constructor: Callable[P, Model]) -> Callable[P, Model]:
        signature = inspect.signature(constructor)

        @functools.wraps(constructor)
        def build(*args: P.args, **options: P.kwargs) -> Model:
            others = dict(signature.bind(*args, **options).arguments)
            others.pop("cls", None)
            axes = check_order(defining_axes(**{name: others.pop(name) for name in defining}), **others)
            mdp = constructor(*args, **options)
            if axes:
                vars(mdp.transitions)["_axes"] = axes
            return mdp

        return build

    return decorate


def with_axes_of(original: Stored, copy: Model) -> Model:
    """A copy that JAX rebuilt from leaves, with the labels that `ordered_by` remembered for the original."""
    vars(copy.transitions)["_axes"] = vars(original.transitions).get("_axes", [])
    return copy


def check_labels(mdp: Stored, **arguments: object) -> None:
    """Refuse a data frame or a Series whose labels are not in the model's order."""
    if not any(map(is_labelled, arguments.values())):
        return
    own = {"the model's states": mdp.state_labels, "the model's actions": mdp.action_labels}
    axes = [Axis(name, np.array(labels, object)) for name, labels in own.items() if labels is not None]
    remembered = vars(mdp.transitions).get("_axes", []) if mdp.state_labels is None else []
    check_order(axes + remembered, **arguments)
