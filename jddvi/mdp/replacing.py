"""`MDP.replace`: check the new parts of a model, and store them where the model keeps them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jddvi._base import checks
from jddvi._base.numerics import is_concrete
from jddvi._base.types import EitherArray, Numbers, T
from jddvi.mdp.build.parts import state_action_rewards
from jddvi.mdp.discounts import as_discounts, check_varying_discount, with_discount
from jddvi.mdp.episodes import check_terminal_values
from jddvi.mdp.labels import as_labels, check_labels
from jddvi.mdp.stored import Model, Stored, for_all_models, for_each_model, pad_states, whole_mask
from jddvi.mdp.structure import analysed
from jddvi.transitions import Storage

STORED_AS = {
    "rewards": "stored_rewards",
    "terminal_values": "stored_terminal_values",
    "varying_discount": "stored_discounts",
}


def replaced(mdp: Model, fields: dict[str, Any]) -> Model:
    """The model with these fields, as a user gives them."""
    converters: dict[str, Callable[[Any], object]] = {
        "rewards": lambda rewards: _to_device(_check_rewards(mdp, rewards)),
        "discount": as_discounts,
        "varying_discount": lambda discount: check_varying_discount(mdp, discount),
        "terminal_values": lambda values: _to_device(check_terminal_values(mdp, values)),
        "state_labels": lambda labels: as_labels(labels, "state_labels", mdp.num_states),
        "action_labels": lambda labels: as_labels(labels, "action_labels", mdp.num_actions),
    }
    if unknown := sorted(fields.keys() - converters.keys()):
        raise TypeError(f"replace takes {', '.join(converters)}; to change {unknown[0]}, build a new model")
    if {"discount", "varying_discount"} <= fields.keys():
        raise TypeError("replace takes discount or varying_discount, not both")
    # A tree of `in_axes` for `vmap` has the structure of a model, but no arrays to check against.
    if not any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(mdp)):
        return dataclasses.replace(mdp, **{STORED_AS.get(name, name): x for name, x in fields.items()})

    labels: dict[str, Any] = {name: converters[name](x) for name, x in fields.items() if "labels" in name}
    arrays = {name: x for name, x in fields.items() if name not in labels}
    check_labels(dataclasses.replace(mdp, **labels), **arrays)
    parts = {STORED_AS.get(name, name): converters[name](x) for name, x in arrays.items()}
    return _with_parts(mdp, labels | parts)


def _with_parts(old: Model, parts: dict[str, Any]) -> Model:
    varying, has_rewards = parts.pop("stored_discounts", None), "stored_rewards" in parts
    if varying is None and has_rewards:  # they may allow other actions, whose discounts then count
        varying = old.varying_discount
    discount, mdp = parts.pop("discount", varying), dataclasses.replace(old, **parts)
    if has_rewards and old.stored_rewards is None and old.transitions.is_tabulated:
        transitions = for_each_model(old, _with_rewards, old.transitions, mdp.stored_rewards)
        mdp = dataclasses.replace(mdp, transitions=transitions, stored_rewards=None)
    if discount is not None:
        may_vary = varying is not None or old.stored_discounts is not None
        mdp = with_discount(mdp, as_discounts(discount), may_vary)
        mdp = dataclasses.replace(
            mdp, discount=_to_device(mdp.discount), stored_discounts=_to_device(mdp.stored_discounts)
        )
    # A model that was built from traced arrays has no analysis, and gaining one would change its tree.
    return mdp if old.is_undiscounted and old.stored_loops is None else analysed(mdp)


def _check_rewards(mdp: Stored, given: Numbers) -> EitherArray:
    rewards = checks.as_rewards(given)
    if rewards.shape != (*mdp.discount.shape, mdp.num_states, mdp.num_actions):
        rewards = for_all_models(mdp, state_action_rewards(rewards, mdp.num_states, mdp.num_actions))
    rewards = pad_states(mdp, checks.cast_rewards(rewards, mdp.dtype), axis=-2)
    flags = [
        np.asarray(x) if x is not None and is_concrete(x) else x
        for x in (whole_mask(mdp), mdp.stored_terminal)
    ]
    return checks.check_rewards(rewards, *flags)


def _to_device(array: T) -> T:
    # A traced `device_put` would pull its derivative onto one device, which fails across processes.
    return jax.device_put(array) if is_concrete(array) else array


def _with_rewards(transitions: Storage, rewards: Array) -> Storage:
    return transitions.with_rewards(rewards.T)
