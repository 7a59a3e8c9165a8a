"""Linear solves by sparse elimination, for chains that are narrow or have no cycles."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.numerics import divide, extremes, select, take, unit_roundoff
from jddvi._base.pytree import static
from jddvi._base.scalar_loops import by_instance
from jddvi._base.types import T
from jddvi.bellman import PolicyOperator
from jddvi.linear.base import Corrector, Limit, LinearSolver, Pair
from jddvi.linear.direct import evaluate, least_pivot
from jddvi.linear.discounted import inverse_row_sums
from jddvi.linear.factors import Triangles, factorize, scaled, substitute, visits_between_roots
from jddvi.linear.search import Evaluation, Improvement, Step
from jddvi.transitions import Storage


class Rows(NamedTuple):
    """The rows (S, W) of a chain. To normalise them would round each alike, and such errors add up."""

    next_states: Array
    probs: Array

    @classmethod
    def of(cls, chain: Storage) -> "Rows":
        states = jnp.arange(chain.num_states, dtype=np.int32)
        next_states, probs = jax.vmap(chain.successors, (0, None))(states, jnp.int32(0))
        return cls(next_states.astype(np.int32), probs)

    @property
    def is_absorbing(self) -> Array:
        states = jnp.arange(len(self.probs), dtype=np.int32)
        return ((self.next_states == states[:, None]) | (self.probs == 0)).all(axis=1)


class Factors(NamedTuple):
    """The `triangles` of I − P with its rows times `scale`, in the `order` whose inverse is `places`."""

    triangles: Triangles
    scale: Array
    order: Array | None
    places: Array | None

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        before, after = (1, self.scale) if transposed else (self.scale, 1)
        x = substitute(self.triangles, _permuted(before * rhs, self.order), transposed=transposed)
        return jnp.where(self.triangles.is_complete, after * _permuted(x, self.places), jnp.nan)

    @property
    def has_sound_pivots(self) -> Array:
        """Whether the chain is sure to stop, and no pivot is so small that it may stand for an underflow."""
        return extremes(self.triangles.pivots)[0] >= least_pivot(self.triangles.pivots.dtype)


class Classes(NamedTuple):
    """The closed classes of a chain.

    Attributes:
        labels: (S,), a number below S for each closed class, and S in transient states.
        shares: (S,), the stationary distribution of each class.
        factors: of the chain, which may have stopped in any of the recurrent states.
    """

    labels: Array
    shares: Array
    factors: Factors

    @property
    def modes(self) -> Array:
        states = jnp.arange(len(self.labels), dtype=np.int32)
        is_highest = (self.shares > 0) & (self.shares == _highest(self.shares, self.labels))
        return states == _highest(jnp.where(is_highest, states, -1), self.labels)

    def limit(self, chain: PolicyOperator, vector: Array, transposed: bool) -> Array:
        """P* times a vector."""
        is_transient, factors = self.labels == len(vector), inverse_row_sums(chain)
        if transposed:
            visits = jnp.where(is_transient, self.factors.solve(vector, transposed), 0)
            masses = _total(vector + chain.rmatvec(factors * visits), self.labels)
            is_alone = (is_transient | (self.labels == self.labels.min())).all()
            return jnp.where(is_transient, 0, self.shares * jnp.where(is_alone, vector.sum(), masses))
        means = jnp.where(is_transient, 0, _total(self.shares * vector, self.labels))
        reached = self.factors.solve(jnp.where(is_transient, factors * chain.matvec(means), 0))
        return jnp.where(is_transient, reached, means)


class _Attempt(NamedTuple):
    """Whether an elimination is due and is the first, and what the first has found."""

    is_due: Array
    is_first: Array
    shares: Array
    roots: Array


class SparseElimination(LinearSolver):
    """It fails if the factors need more than `fill` entries beyond the chain's own, or more than `most_work`.

    Attributes:
        order: (S,), the states in the order of their elimination, and `inverse` the place of each. By
            default, the order is that of their numbers.
    """

    order: Array | None
    inverse: Array | None
    most_work: ArrayLike
    fill: int = static()

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def places(self) -> Array | None:
        return self.inverse

    def improve(self, step: Step, corrector: Corrector) -> Improvement:
        def improve(operands: tuple[SparseElimination, Step], _: None) -> Improvement:
            solver, step = operands
            unchanged = Improvement(step.at.values, jnp.int32(0), jnp.zeros_like(step.gap))
            return varying.cond(step.is_over, lambda: unchanged, lambda: evaluate(step, solver._invert))

        return by_instance(improve, (self, step))

    def until(
        self, chain: PolicyOperator, stopped: Array, rhs: Array, trusted: Array, transposed: bool
    ) -> Array:
        return self._run(SparseElimination._until, trusted, (chain, stopped), rhs, transposed=transposed)

    def limit(self, chain: PolicyOperator, start: Array, trusted: Array) -> Limit:
        return self._run(SparseElimination._limit, trusted, (chain,), start)

    def split(
        self, chain: PolicyOperator, vector: Array, trusted: Array, transposed: bool, tolerance: float
    ) -> Pair:
        lasting, passing = self._run(
            SparseElimination._split, trusted, (chain, tolerance), vector, transposed=transposed
        )
        is_zero = trusted & ~vector.any()  # then the product is known, even if D is not
        return lasting, jnp.where(is_zero, 0, passing)

    def _run(
        self,
        method: Callable[..., T],
        trusted: Array,
        operands: tuple[object, ...],
        vector: Array,
        **options: bool,
    ) -> T:
        """A batch never holds the factors of all its chains. One that is not trusted fails at once."""
        solver = self.replace(most_work=jnp.where(trusted, self.most_work, -1))
        return by_instance(lambda given, x: method(*given, x, **options), (solver, *operands), vector)

    def _until(self, chain: PolicyOperator, stopped: Array, rhs: Array, *, transposed: bool) -> Array:
        rows, gap = Rows.of(chain.transitions), 1 - chain.discount
        stays = rows.is_absorbing & ~stopped  # as columns, such states would fill the factors
        factors = self._factors(rows, stopped | stays, gap)
        moves = jnp.where(stopped | stays, 0, chain.discount * inverse_row_sums(chain))
        if transposed:
            x = factors.solve(rhs, transposed)
            x = jnp.where(stays, (rhs + chain.rmatvec(moves * x)) / gap, x)
        else:
            known = jnp.where(stays, rhs / gap, 0)
            x = factors.solve(jnp.where(stays, known, rhs + moves * chain.matvec(known)))
        return jnp.where(factors.has_sound_pivots & jnp.isfinite(x).all(), x, jnp.nan)

    def _limit(self, chain: PolicyOperator, start: Array) -> Limit:
        """If a product may have underflowed, it is rounded up once and down once. The results must agree."""
        rows, info = Rows.of(chain.transitions), np.finfo(chain.dtype)

        def attempt(last: _Attempt) -> _Attempt:
            classes = self._classes(rows, jnp.where(last.is_first, info.tiny, 0))
            shares, triangles = classes.limit(chain, start, transposed=True), classes.factors.triangles
            roots = classes.modes & triangles.is_complete
            is_same = jnp.abs(shares - last.shares) <= info.eps**0.5 * jnp.abs(shares) + info.tiny**0.5
            agrees = last.is_first | (is_same.all() & (roots.sum() == last.roots.sum()))
            is_sound = agrees & triangles.is_complete & jnp.isfinite(shares).all()
            shares, roots = select(last.is_first, (shares, roots), (last.shares, last.roots))
            has_underflow = ((triangles.entries > 0) & (triangles.entries < least_pivot(chain.dtype))).any()
            is_due = last.is_first & is_sound & has_underflow
            return _Attempt(is_due, jnp.array(False), jnp.where(is_sound, shares, jnp.nan), roots)

        first = _Attempt(jnp.array(True), jnp.array(True), start, jnp.zeros(len(start), bool))
        last = varying.while_loop(lambda last: last.is_due, attempt, first)
        return Limit(last.shares, last.roots, jnp.array(True))

    def _split(self, chain: PolicyOperator, tolerance: Array, vector: Array, *, transposed: bool) -> Pair:
        """D = (I − P*) N (I − P*), where N counts the visits until the chain reaches the mode of a class."""
        classes = self._classes(rows := Rows.of(chain.transitions))
        # The errors grow with the time to reach the stopped states, and that is least for the modes.
        factors = self._factors(rows, modes := classes.modes, 0)
        times = factors.solve(jnp.ones(len(modes), chain.dtype))
        usual = extremes(_total(classes.shares * times, classes.labels))[1]
        longest_transient = extremes(jnp.where(classes.labels == len(modes), times, 0))[1]
        error = unit_roundoff(chain.dtype) * jnp.maximum(usual, longest_transient)
        is_accurate = factors.has_sound_pivots & (error <= tolerance)

        lasting = classes.limit(chain, vector, transposed)
        passing = factors.solve(jnp.where(modes, 0, vector - lasting), transposed)
        return lasting, jnp.where(is_accurate, passing - classes.limit(chain, passing, transposed), jnp.nan)

    def _invert(self, policy: Evaluation, gap: Array) -> Callable[[Array], Array]:
        rows, exit_states = Rows.of(policy.chain), policy.exit_states
        if exit_states is None:
            return self._factors(rows, policy.stops, gap).solve
        # The last member stands for its group, so that the factors need no more entries than planned.
        states = jnp.arange(len(exit_states), dtype=np.int32)
        last = _highest(states if self.inverse is None else self.inverse, exit_states)
        members = last if self.order is None else take(self.order, last)
        rows = Rows(take(members, take(rows.next_states, exit_states)), take(rows.probs, exit_states))
        factors = self._factors(rows, policy.stops | (members != states), gap)
        return lambda rhs: take(factors.solve(rhs), members)

    def _classes(self, rows: Rows, floor: Array | None = None) -> Classes:
        factors = self._factors(rows, is_absorbing := rows.is_absorbing, 0, floor)
        digits, exponents, labels = _permuted(visits_between_roots(factors.triangles), self.inverse)
        own = jnp.arange(len(labels), dtype=np.int32) if self.inverse is None else self.inverse
        labels, digits = jnp.where(is_absorbing, own, labels), jnp.where(is_absorbing, 1, digits)
        weights = factors.scale * scaled(digits, exponents - _highest(exponents, labels))
        shares = divide(weights, _total(weights, labels))
        return Classes(labels, jnp.where(factors.triangles.is_complete, shares, jnp.nan), factors)

    def _factors(self, rows: Rows, stopped: Array, gap: ArrayLike, floor: ArrayLike | None = None) -> Factors:
        """Of I − (1 − gap)P, without the rows and the columns of the `stopped` states."""
        (size, width), dtype = rows.probs.shape, rows.probs.dtype
        places = jnp.arange(size, dtype=np.int32) if self.inverse is None else self.inverse
        columns = take(jnp.where(stopped, size, places), rows.next_states)
        probs = jnp.where(stopped[:, None], 0, rows.probs)
        scale = jnp.where(stopped, 1, rows.probs.sum(axis=1) / (1 - gap))
        columns = jnp.pad(columns, ((0, 0), (0, 1)), constant_values=size)
        probs = jnp.concatenate([probs, jnp.where(stopped, 1, gap * scale)[:, None]], axis=1)
        triangles = factorize(
            *_permuted((columns, probs), self.order),
            jnp.asarray(np.finfo(dtype).tiny if floor is None else floor, dtype),
            jnp.asarray(self.most_work, np.float32),
            capacity=min(size * (width + 1) + self.fill, size * (size + 1)) + 1,
        )
        return Factors(triangles, scale, self.order, self.inverse)


def _permuted(tree: T, order: Array | None) -> T:
    return tree if order is None else jax.tree.map(lambda x: take(x, order), tree)


def _highest(values: Array, labels: Array) -> Array:
    """For each state, the highest of the values of those that have its label."""
    start = jnp.full(len(labels) + 1, -(2**31), values.dtype)
    return take(start.at[labels].max(values, mode="promise_in_bounds"), labels)


def _total(values: Array, labels: Array) -> Array:
    """Likewise their sum. A scatter adds one term after another, so the leading digits are added exactly."""

    def added(terms: Array) -> Array:
        start = jnp.zeros(len(labels) + 1, terms.dtype)
        return take(start.at[labels].add(terms, mode="promise_in_bounds"), labels)

    large = 4 * added(jnp.abs(values))
    leading = (values + large) - large
    return added(leading) + added(values - leading)
