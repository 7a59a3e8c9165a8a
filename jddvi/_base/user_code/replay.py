"""A trace, run where arrays have other types than they had when it was made.

JAX ties a trace to its mesh, and to the axes along which each array varied. A model that was built outside
a `shard_map` or a mesh can be solved inside one, so there its trace is run one operation at a time.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var
from jax.sharding import NamedSharding

from jddvi._base import varying

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def replay(closed: Any, *args: Array) -> list[Array]:
    """The results of a jaxpr, with each operation traced anew for the types of its operands."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(closed, "consts", ()), *args), strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[Array]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        run = _RUNNERS.get(equation.primitive.name, _bind)
        known.update(zip(equation.outvars, run(equation, *varying.alike(read(equation.invars))), strict=True))
    return read(jaxpr.outvars)


def derivative_of(equation: Any) -> Any:
    """The trace of a custom derivative: from the operands, and the tangents or cotangents of the floats."""
    operands, results = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))
    is_forward = equation.primitive.name == "custom_jvp_call"
    fixed = equation.params["num_consts"]  # what the function closes over has no derivative

    def derivative(operands: list[Array], changes: list[Array]) -> Any:
        def of_floats(*floats: Array) -> list[Array]:
            return _floats(_bind(equation, *operands[:fixed], *_with_floats(operands[fixed:], floats)))

        if is_forward:
            return jax.jvp(of_floats, _floats(operands[fixed:]), changes)[1]
        return jax.vjp(of_floats, *_floats(operands[fixed:]))[1](changes)

    with equation.ctx.manager:
        return jax.make_jaxpr(derivative)(operands, _floats(operands[fixed:] if is_forward else results))


def _bind(equation: JaxprEqn, *operands: Array) -> list[Array]:
    parameters = {
        name: None if name in ("sharding", "out_sharding") and isinstance(value, NamedSharding) else value
        for name, value in equation.params.items()
    }
    results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(parameters))
    return results if equation.primitive.multiple_results else [results]


def _inline(name: str) -> Callable[..., list[Array]]:
    return lambda equation, *operands: replay(equation.params[name], *operands)


def _cond(equation: JaxprEqn, index: Array, *operands: Array) -> list[Array]:
    branches = [functools.partial(replay, branch) for branch in equation.params["branches"]]
    return varying.switch(index, branches, *operands)


def _while(equation: JaxprEqn, *operands: Array) -> list[Array]:
    parameters = equation.params
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]
    return varying.while_loop(
        lambda carry: replay(parameters["cond_jaxpr"], *operands[:first], *carry)[0],
        lambda carry: replay(parameters["body_jaxpr"], *operands[first:second], *carry),
        list(operands[second:]),
    )


def _scan(equation: JaxprEqn, *operands: Array) -> list[Array]:
    body = equation.params["jaxpr"]

    def count_unstacked(atoms: Sequence[Any], in_body: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(atoms, in_body, strict=True))

    num_carried = count_unstacked(equation.outvars, body.out_avals)
    first_row = count_unstacked(equation.invars, body.in_avals)
    first_carried = first_row - num_carried

    def step(carry: list[Array], row: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        results = replay(body, *operands[:first_carried], *carry, *row)
        return results[:num_carried], results[num_carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, rows = varying.scan(step, list(operands[first_carried:first_row]), operands[first_row:], **options)
    return carry + rows


def _custom_jvp(equation: JaxprEqn, *operands: Array) -> list[Array]:
    fixed, axes = equation.params["num_consts"], varying.varying_axes(operands)
    function = jax.custom_jvp(lambda *xs: varying.vary(replay(equation.params["call_jaxpr"], *xs), axes))

    @function.defjvp
    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        results = function(*primals)
        changes = replay(derivative_of(equation), *primals, *_floats(tangents[fixed:]))
        zeros = [jax.custom_derivatives.zero_from_primal(result) for result in results]
        return results, _with_floats(zeros, varying.vary(changes, axes))

    return function(*operands)


def _custom_vjp(equation: JaxprEqn, *operands: Array) -> list[Array]:
    fixed, axes = equation.params["num_consts"], varying.varying_axes(operands)
    function = jax.custom_vjp(lambda *xs: varying.vary(replay(equation.params["call_jaxpr"], *xs), axes))

    def backward(primals: Sequence[Array], cotangents: Sequence[Array]) -> tuple[Any, ...]:
        changes = iter(varying.vary(replay(derivative_of(equation), *primals, *_floats(cotangents)), axes))
        return tuple(next(changes) if i >= fixed and _is_float(x) else None for i, x in enumerate(primals))

    function.defvjp(lambda *primals: (function(*primals), primals), backward)
    return function(*operands)


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", type(array)), jnp.inexact)


def _floats(arrays: Sequence[Array]) -> list[Array]:
    return list(filter(_is_float, arrays))


def _with_floats(arrays: Sequence[Array], floats: Sequence[Array]) -> list[Array]:
    """The arrays, with others in the places of the floats among them."""
    rest = iter(floats)
    return [next(rest) if _is_float(array) else array for array in arrays]


_RUNNERS: dict[str, Callable[..., list[Array]]] = {
    "jit": _inline("jaxpr"),
    "remat2": _inline("jaxpr"),
    "closed_call": _inline("call_jaxpr"),
    "custom_vmap_call": _inline("call"),
    "cond": _cond,
    "while": _while,
    "scan": _scan,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
    "reshard": lambda _, *operands: list(operands),  # it names the mesh of the trace
    "pvary": lambda equation, *operands: varying.vary(list(operands), equation.params["axes"]),
}
