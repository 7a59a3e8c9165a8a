"""What makes two traces the same program: the same operations, on the same types, with the same constants.

Whatever cannot be compared, such as a callback, is equal only to itself. That may cost a compilation, but
never gives the result of another program.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

from jddvi._base.user_code.replay import CUSTOM_DERIVATIVES, derivative_of

MOST_ORDERS = 4  # of custom derivatives that call yet other ones


def identity(jaxpr: Jaxpr | ClosedJaxpr) -> Hashable:
    """A value that is equal only for traces that compute the same, derivatives included."""
    return _Walk().jaxpr(jaxpr, rules=())


def digest(array: ArrayLike) -> bytes:
    return hashlib.sha256(np.asarray(array).tobytes()).digest()


class _Walk:
    """`rules` lists the custom derivatives that are being looked into, or is None if none are to be."""

    def __init__(self) -> None:
        self._jitted: dict[int, tuple[Any, Hashable]] = {}

    def jaxpr(self, closed: Jaxpr | ClosedJaxpr, rules: tuple[Hashable, ...] | None) -> Hashable:
        jaxpr = getattr(closed, "jaxpr", closed)
        inputs = (*jaxpr.constvars, *jaxpr.invars)
        names = {var: number for number, var in enumerate(inputs)}

        def operand(atom: Var | Literal) -> Hashable:
            return (atom.aval, np.asarray(atom.val).tobytes()) if isinstance(atom, Literal) else names[atom]

        steps = []
        for equation in jaxpr.eqns:
            operands = tuple(map(operand, equation.invars))
            steps.append((equation.primitive, equation.ctx, self._parameters(equation, rules), operands))
            names.update({var: (len(steps), i) for i, var in enumerate(equation.outvars)})  # type: ignore[misc]
        constants = self._value(getattr(closed, "consts", ()), rules)
        return tuple(var.aval for var in inputs), constants, tuple(steps), tuple(map(operand, jaxpr.outvars))

    def _parameters(self, equation: JaxprEqn, rules: tuple[Hashable, ...] | None) -> Hashable:
        name = equation.primitive.name
        if name in CUSTOM_DERIVATIVES and rules is not None:
            return self._custom_derivative(equation, rules)
        if name == "reduce":  # it also holds the Python function that its jaxpr was traced from
            return self._value(equation.params | {"computation": None}, rules)
        # JAX keeps the trace of a jitted function, so the rules in it are the same objects at every call.
        return self._value(equation.params, None if name == "jit" else rules)

    def _custom_derivative(self, equation: JaxprEqn, rules: tuple[Hashable, ...]) -> Hashable:
        """Its rule is wrapped anew in each trace, so what the rule computes stands for it."""
        primal = equation.params["call_jaxpr"]
        rule = self.jaxpr(primal, rules), primal.jaxpr.debug_info.func_src_info
        if rule in rules:
            return rule
        if len(rules) == MOST_ORDERS:
            return object()
        try:
            derivative = derivative_of(equation)
        except Exception:  # the rule's fault shows if it is ever needed
            return object()
        return rule, self.jaxpr(derivative, (*rules, rule))

    def _value(self, value: Any, rules: tuple[Hashable, ...] | None) -> Hashable:
        if hasattr(value, "eqns"):
            if rules is not None:
                return self.jaxpr(value, rules)
            if id(value) not in self._jitted:
                self._jitted[id(value)] = value, self.jaxpr(value, None)
            return self._jitted[id(value)][1]
        if isinstance(value, dict):
            return tuple((name, self._value(entry, rules)) for name, entry in value.items())
        if isinstance(value, tuple | list):
            return tuple(self._value(entry, rules) for entry in value)
        if isinstance(value, jax.core.Tracer):
            return object()
        if isinstance(value, jax.Array):
            return _Held(value)
        if hasattr(value, "__array__"):
            return value.dtype, value.shape, digest(value)
        try:
            hash(value)
        except TypeError:
            return object()
        kind: Any = type(value)  # 1 equals 1.0 and True
        return kind, value


class _Held:
    """A JAX array, which never changes. Holding it keeps another from taking its address."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self._value is other._value
