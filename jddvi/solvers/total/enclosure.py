"""The run behind a total reward: find the values, and then enclose them from below and from above.

Each of the three is a search on the same model, with a bonus of 0, −δ and +δ at every step. They take turns
in one loop, so that the search is compiled once. The policy is greedy for the lower bound. So if some values
are far below the largest, a fourth search finds a lower bound whose δ follows the scale of each state.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import varying
from jddvi._base.batching import when
from jddvi._base.numerics import magnitude, select, unit_roundoff
from jddvi._base.pytree import PyTree
from jddvi.deflation.adaptive import reduce_residual
from jddvi.graph.end_components import Pattern
from jddvi.graph.plateaus import merge_plateaus
from jddvi.linear.base import LinearSolver
from jddvi.linear.iteration import Iteration
from jddvi.linear.ordered import OrderedRows
from jddvi.linear.search import Improvement, Search, Step
from jddvi.methods.base import Method
from jddvi.methods.stepping import traits_of
from jddvi.solvers.limits import RELATIVE_TOLERANCE, Limits
from jddvi.solvers.runner import Glance
from jddvi.solvers.status import Outcome
from jddvi.solvers.total.criterion import Total
from jddvi.solvers.total.quotient import Quotient

LEAST_HORIZON = 100  # the steps that an episode is taken to last, until a correction shows more
PLATEAU = 100  # values within this many times δ of each other may be merged
SMALL = 1 / 16  # of the largest value
PATIENCE_BY_STATE = 20  # steps without progress
PATIENCE_WITH_NEXT_TRY = 1000  # products, beside as many as came before
LATE = 1e-4  # of the first residual. Above that, a stall is usual on a chain that mixes slowly.
WIDENING = 1e4  # of δ, where no lower bound is found


class Phase:
    VALUES, LOWER, UPPER, POLICY, MERGING, OVER = np.arange(6, dtype=np.int32)


class Enclosure(PyTree):
    """A run under way.

    Attributes:
        search: the one of this `phase`.
        solved: the search for the values, as it last ended.
        low: proven lower bounds, or −inf. Likewise `high`.
        slack: δ.
        most_slack: the δ that is expected to meet the tolerance, once another has missed it.
        penalises_steps: as in a `Linearization`, for the search for the values. It holds from the start if
            the model has free loops, and otherwise on a second try.
        groups: those of the upper bound, which are larger if it `merges` plateaus. Likewise `is_free_move`.
        num_matvecs: of the searches that are over, apart from `solved`.
    """

    phase: Array
    search: Search
    solved: Search
    low: Array
    high: Array
    slack: Array
    most_slack: Array
    penalises_steps: Array
    merges: Array
    groups: Array
    is_free_move: Array
    num_matvecs: Array

    @classmethod
    def start(cls, total: Total, values: Array) -> "Enclosure":
        search, infinity = Search.start(values), jnp.array(jnp.inf, values.dtype)
        return cls(
            phase=jnp.where(total.is_valid, Phase.VALUES, Phase.OVER),
            search=search,
            solved=search,
            low=jnp.full_like(values, -jnp.inf),
            high=jnp.full_like(values, jnp.inf),
            slack=infinity,
            most_slack=infinity,
            penalises_steps=total.quotient.penalises_steps,
            merges=jnp.array(False),
            groups=total.loops.groups,
            is_free_move=total.loops.is_free_move,
            num_matvecs=jnp.int32(0),
        )

    @classmethod
    def swept(cls, total: Total, rows: OrderedRows, guess: Array) -> "Enclosure":
        """A run that starts from the result of ordered sweeps."""
        values, used = total.quotient.sweep(rows, jnp.zeros_like(guess), guess)
        return cls.start(total, values).replace(num_matvecs=used)

    @property
    def solving(self) -> Search:
        """The search for the values, as it is now."""
        return select(self.phase == Phase.VALUES, self.search, self.solved)

    @property
    def total_matvecs(self) -> Array:
        bounding = jnp.where(self.phase == Phase.VALUES, 0, self.search.num_matvecs)
        return self.solving.num_matvecs + self.num_matvecs + bounding


class Encloser(PyTree):
    """The user's limits and method, applied to one problem."""

    total: Total
    limits: Limits
    method: Method
    linear: LinearSolver
    ordered_rows: OrderedRows | None

    @property
    def _may_overshoot(self) -> bool:
        """Whether it takes inexact corrections of a policy that may change. Value iteration takes none."""
        return (
            self.linear.is_exact is not True
            and self.total.quotient.num_actions > 1
            and traits_of(self.method).cannot_diverge
        )

    def advance(self, run: Enclosure, most_steps: ArrayLike) -> Enclosure:
        """Go on until the run is over or needs `merge`, or for this many steps."""

        def take_turn(carry: tuple[Enclosure, Array]) -> tuple[Enclosure, Array]:
            run, steps_left = carry
            aim, gives_up = functools.partial(self._aim, run), functools.partial(self._gives_up, run)
            problem = self._problem(run)
            improve = functools.partial(self._improve, problem, run.phase == Phase.VALUES)
            search = run.search.advance(problem, aim, gives_up, improve, steps_left)
            steps_left -= search.num_steps - run.search.num_steps
            run = run.replace(search=search)
            return when(search.is_over, lambda: self._next(run), otherwise=run), steps_left

        def goes_on(carry: tuple[Enclosure, Array]) -> Array:
            return (carry[0].phase < Phase.MERGING) & (carry[1] > 0)

        return varying.while_loop(goes_on, take_turn, (run, jnp.int32(most_steps)))[0]

    def glance(self, run: Enclosure) -> Glance:
        values, counts = self.values(run), (run.solving.num_steps, run.total_matvecs)
        can_resume = self.total.is_valid & jnp.isfinite(values).all()
        return Glance(run.phase >= Phase.MERGING, *counts, self.error_bound(run), values, can_resume)

    def merge(self, run: Enclosure, pattern: Pattern) -> Enclosure:
        """Give the upper bound its plateaus, which takes the host."""
        values = run.solved.best
        groups, is_free_move = merge_plateaus(pattern, self.total.loops, values, PLATEAU * run.slack)
        return run.replace(phase=Phase.UPPER, groups=groups, is_free_move=is_free_move)

    def values(self, run: Enclosure) -> Array:
        """The best values, with finite numbers for the infinite ones."""
        # Where rewards cancel along a loop, TV = V also has solutions that no policy attains.
        may_be_false = self.total.loops.is_mixed.any() & jnp.isfinite(run.low) & ~jnp.isfinite(run.high)
        return self.total.pin(jnp.where(may_be_false, run.low, jnp.clip(run.solving.best, run.low, run.high)))

    def error_bound(self, run: Enclosure) -> Array:
        values = self.values(run)
        distance = jnp.maximum(run.high - values, values - run.low)
        # In doomed states the bounds only show that no loop pays, and so must merely exist.
        distance = jnp.where(self.total.is_known & jnp.isfinite(distance), self.total.known_error, distance)
        bound = magnitude(distance) * (1 + 4 * unit_roundoff(values.dtype))
        return jnp.where(jnp.isnan(bound), jnp.inf, bound)

    def status(self, run: Enclosure) -> Array:
        total, solved, bound, values = self.total, run.solved, self.error_bound(run), self.values(run)
        aim = self._aim(run.replace(phase=Phase.VALUES), solved)
        is_unfinished = (solved.size > aim) & ~solved.has_settled
        return Outcome(
            is_valid=total.is_valid,
            overflows=~jnp.isfinite(solved.values).all() | ~jnp.isfinite(solved.size),
            error_bound=bound,
            scale=jnp.maximum(magnitude(values), total.quotient.reward_error / unit_roundoff(values.dtype)),
            underflow=float(jnp.finfo(values.dtype).tiny) ** 0.5,
            is_accurate=~is_unfinished,
            ran_out_of_steps=is_unfinished & (self.limits.has_max_steps | jnp.isfinite(bound)),
            is_unbounded=(total.loops.is_unbounded | solved.faults).any(),
        ).status(self.limits)

    def _problem(self, run: Enclosure) -> Quotient:
        quotient, is_upper = self.total.quotient, run.phase == Phase.UPPER
        return quotient.replace(
            rewards=jnp.where(is_upper & run.is_free_move, -jnp.inf, quotient.rewards),
            penalises_steps=run.penalises_steps & self._may_overshoot,
            groups=jnp.where(is_upper, run.groups, quotient.groups),
            bonus=jnp.where(run.phase == Phase.LOWER, -run.slack, jnp.where(is_upper, run.slack, 0)),
            costs_rounding=run.phase == Phase.POLICY,
        )

    def _improve(self, problem: Quotient, is_for_values: Array, step: Step) -> Improvement:
        traits, rows, evaluation = traits_of(self.method), self.ordered_rows, step.at.evaluation
        assert traits.undiscounted is not None and evaluation is not None
        if rows is not None:
            sweep = functools.partial(problem.sweep, rows, evaluation.bonus, step.at.values)
            return Improvement(*when(~step.is_over, sweep, otherwise=(step.at.values, jnp.int32(0))))
        if traits.cannot_diverge:
            return self.linear.improve(step, traits.undiscounted)
        # Value iteration would take as long again for each bound.
        own = Iteration().improve(step, traits.undiscounted)[:2]
        return Improvement(
            *when(~is_for_values, lambda: self.linear.improve(step, reduce_residual)[:2], otherwise=own)
        )

    def _aim(self, run: Enclosure, search: Search) -> Array:
        """A residual that should meet the tolerance, or one that proves a bound."""
        guess = jnp.maximum(self.limits.tol, 0) / (8 * jnp.maximum(LEAST_HORIZON, search.horizon))
        proof = (run.slack - search.rounding) * (1 - 4 * unit_roundoff(guess.dtype))
        proof = jnp.where(run.phase == Phase.POLICY, 0, proof)
        return jnp.where(run.phase == Phase.VALUES, jnp.minimum(guess, run.most_slack / 2), proof)

    def _gives_up(self, run: Enclosure, search: Search) -> Array:
        has_next_try = (run.phase == Phase.UPPER) & ~run.merges
        is_slow = has_next_try & (search.num_matvecs > PATIENCE_WITH_NEXT_TRY + run.num_matvecs)
        is_slow |= (run.phase == Phase.POLICY) & (search.idle_steps > PATIENCE_BY_STATE)
        is_futile = search.has_lost_patience | is_slow | (search.rounding >= run.slack) | search.faults.any()
        ends = jnp.where(run.phase == Phase.VALUES, self.limits.end(search), is_futile)
        return ends | self._needs_second_try(run, search) if self._may_overshoot else ends

    def _needs_second_try(self, run: Enclosure, search: Search) -> Array:
        """Whether the values seem to have overshot: a stall has cost about as much as a new start would."""
        is_values = run.phase == Phase.VALUES
        is_late = ~is_values | ((search.size < LATE * search.first) & ~search.is_at_floor)
        before = jnp.where(is_values, search.milestone_matvecs, run.solved.milestone_matvecs)
        is_slow = is_late & (search.idle_matvecs > PATIENCE_WITH_NEXT_TRY + before)
        may_retry = (run.phase <= Phase.LOWER) & ~run.penalises_steps & ~self.limits.has_max_steps
        return may_retry & (is_slow | search.has_lost_patience) & ~search.faults.any()

    def _next(self, run: Enclosure) -> Enclosure:
        """Keep what the search has found, and start the next."""
        search, holds = run.search, run.search.size <= self._aim(run, run.search)
        if not self._may_overshoot:
            return self._after(run, holds)
        has_failed = ~holds & self._needs_second_try(run, search)
        return select(has_failed, self._second_try(run), self._after(run, holds))

    def _second_try(self, run: Enclosure) -> Enclosure:
        search = Search.start(self.total.first_values(None)).replace(num_steps=run.solving.num_steps)
        return run.replace(
            phase=Phase.VALUES, search=search, penalises_steps=np.True_, num_matvecs=run.total_matvecs
        )

    def _after(self, run: Enclosure, holds: Array) -> Enclosure:
        search = run.search
        is_values, is_lower, is_upper, is_policy = (run.phase == phase for phase in range(4))
        solved = run.solving
        run = run.replace(
            solved=solved,
            low=jnp.where((is_lower | is_policy) & holds, search.best, run.low),
            high=jnp.where(is_upper & holds, jnp.minimum(run.high, search.best), run.high),
            num_matvecs=run.num_matvecs + jnp.where(is_values, 0, search.num_matvecs),
        )
        bound, tolerance = self.error_bound(run), self.limits.tolerance(magnitude(solved.best))
        least_slack = 2 * solved.size + 3 * solved.rounding
        has_solution = jnp.isfinite(least_slack) & ~(solved.faults | self.total.loops.is_unbounded).any()
        # A higher cost of each step rules out the policies that are too slow to evaluate.
        widens = is_lower & ~holds & ~jnp.isfinite(run.low).all()
        widens &= WIDENING * run.slack < jnp.maximum(magnitude(solved.best), solved.size) / LEAST_HORIZON
        # An exact solver proves an upper bound even for a policy that hardly ever ends, but a loose one.
        usual_width = jnp.maximum(tolerance, PLATEAU * magnitude(solved.best - run.low))
        is_loose = magnitude(run.high - solved.best) > usual_width
        could_gain = (solved.size > solved.rounding) & (solved.size <= run.most_slack / 2)
        tightens = (bound > tolerance) & could_gain & (run.slack < 2 * least_slack) & ~self.limits.end(solved)

        phase = jnp.select(
            [
                is_values & has_solution,
                widens,
                is_lower & holds,
                is_upper & (~holds | is_loose) & ~run.merges,
                is_upper & tightens,
                is_upper & holds & self._needs_bound_by_state(run),
            ],
            [
                Phase.LOWER,
                Phase.LOWER,
                jnp.where(run.merges, Phase.MERGING, Phase.UPPER),
                Phase.MERGING,
                Phase.VALUES,
                Phase.POLICY,
            ],
            Phase.OVER,
        )
        slack = jnp.where(is_values, least_slack, jnp.where(widens, WIDENING * run.slack, run.slack))
        bonus = jnp.where(phase == Phase.LOWER, -slack, jnp.where(phase == Phase.POLICY, 0, slack))
        start = self.total.first_bound(solved.best, bonus, tolerance)
        return run.replace(
            phase=phase,
            search=select(
                phase == Phase.VALUES, solved.replace(is_over=jnp.array(False)), Search.start(start)
            ),
            slack=slack,
            most_slack=jnp.where(phase == Phase.VALUES, slack * tolerance / bound / 4, run.most_slack),
            merges=run.merges | (phase == Phase.MERGING),
        )

    def _needs_bound_by_state(self, run: Enclosure) -> Array | bool:
        """Whether the lower bound is too coarse to tell the best action in a state whose value is small."""
        if self.total.quotient.num_actions == 1:
            return False
        values = run.solved.best
        sizes, is_open = jnp.abs(values), ~self.total.is_known
        is_coarse = values - run.low > RELATIVE_TOLERANCE[values.dtype] * sizes
        return self.limits.is_automatic & (is_open & is_coarse & (sizes < SMALL * magnitude(values))).any()
