"""The model: a finite Markov decision process with a discount."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.typing import ArrayLike

from jddvi._base import checks
from jddvi._base.entry import quickly_compiled, transferring
from jddvi._base.labelled import check_order
from jddvi._base.numerics import is_concrete, to_device
from jddvi._base.types import Matrices, Numbers
from jddvi.mdp.build.factored_tables import afterstate_table, by_state, shock_table
from jddvi.mdp.build.functions import check_every_row, function_storage
from jddvi.mdp.build.pair_lists import pair_table
from jddvi.mdp.build.parts import Options, Table
from jddvi.mdp.build.sample_tables import sample_table
from jddvi.mdp.build.sparse_tables import sparse_table
from jddvi.mdp.build.tables import dense_table, successor_table
from jddvi.mdp.discounts import as_discounts, check_discount_shape, with_discount
from jddvi.mdp.episodes import check_terminal_values
from jddvi.mdp.labels import ordered_by
from jddvi.mdp.replacing import replaced
from jddvi.mdp.samples import Experience
from jddvi.mdp.stored import Stored, batch_shape, computed_rewards, for_each_model, hide_states
from jddvi.mdp.structure import analysed, attach_memo, find_structure, with_structure
from jddvi.transitions import Storage


class MDP(Stored):
    """A Markov decision process with S states and A actions: an immutable pytree, built by a `from_*` method.

    Its probabilities, rewards and discount are leaves. The constructors share these arguments:

    - `discount`, in [0, 1]: one number, or an array (S,) or (S, A) whose entries discount what follows that
      state or state-action pair.
    - `action_mask`, Boolean (S, A): False where an action is not allowed. A reward of −inf masks an action
      too. The probabilities of a masked action may hold anything.
    - `terminal`, Boolean (S,): the states in which an episode ends, whatever is stored for them.
    - `terminal_values`, a number or (S,): what each terminal state is worth, by default 0. Entries of other
      states are not used. −inf marks a dead end, and a state that cannot avoid one is worth −inf too.
    - `normalize`: rescale each row of probabilities to sum to 1, instead of refusing one that does not.
    - `detect_structure`: use the repeated rows, bands and masked actions of a large table to solve it faster.
      See `compress`.

    They also share these **model checks**, each of which raises a `ValueError` that names the fault: shapes
    that do not fit; a probability that is negative or not finite; a row that does not sum to 1; a next state
    out of range; a reward that is NaN or +inf; a state that is not terminal and has no allowed action; and a
    discount outside [0, 1]. Traced numbers cannot raise, and give `Status.INVALID_MODEL` in a solve instead.

    Attributes:
        num_states: S.
        discount: γ. A discount of 1 asks `solve` for the total reward, for which it cannot be traced. If the
            discounts vary by state or by pair, this is the largest, and `varying_discount` has them all.
        state_labels: the names of the states, or None.
        action_labels: the names of the actions, or None.
    """

    @classmethod
    @transferring
    @ordered_by("transitions")
    def from_dense(
        cls,
        transitions: Numbers,
        rewards: Numbers,
        discount: Numbers,
        *,
        action_mask: Numbers | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
        detect_structure: bool = True,
    ) -> "MDP":
        """Build a model from a full array of transition probabilities. `MDP` lists the other arguments.

        Args:
            transitions: (S, A, S), or (S, S) for a Markov chain with one action.
            rewards: (S,), (S, A), or the shape of `transitions` for a reward on each transition.

        Returns:
            The model.

        Raises:
            ValueError: if a model check fails, or `transitions` is a SciPy sparse matrix.

        Example:
            >>> moves = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]  # actions: stay, switch
            >>> mdp = jddvi.MDP.from_dense(moves, rewards=[0, 1], discount=0.9)
            >>> print(jddvi.solve(mdp).values.round())
            [ 9. 10.]
        """
        if sp.issparse(transitions):
            raise ValueError(
                "transitions is a SciPy sparse matrix: use MDP.from_sparse, which keeps it sparse"
            )
        options = Options(action_mask, terminal, normalize, detect_structure)
        return assemble(dense_table(transitions, rewards, options), discount, terminal_values)

    @classmethod
    @transferring
    @ordered_by("next_states", "probs")
    def from_successors(
        cls,
        next_states: Numbers,
        probs: Numbers,
        rewards: Numbers,
        discount: Numbers,
        *,
        action_mask: Numbers | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
        detect_diagonals: bool = True,
        detect_structure: bool = True,
    ) -> "MDP":
        """Build a model from B next states for each state and action. `MDP` lists the other arguments.

        Args:
            next_states: integers (S, A, B). The probabilities of a repeated next state add up.
            probs: their probabilities, (S, A, B).
            rewards: (S,), (S, A), or (S, A, B) for a reward on each transition.
            detect_diagonals: another name for `detect_structure`.

        Returns:
            The model.

        Raises:
            ValueError: if a model check fails.

        Example:
            >>> next_states, probs = [[[0, 1]], [[1, 1]]], [[[0.75, 0.25]], [[0.5, 0.5]]]
            >>> mdp = jddvi.MDP.from_successors(next_states, probs, rewards=[1, 0], discount=0.9)
            >>> mdp.to_dense()[:, 0].tolist()
            [[0.75, 0.25], [0.0, 1.0]]
        """
        options = Options(action_mask, terminal, normalize, detect_structure and detect_diagonals)
        return assemble(successor_table(next_states, probs, rewards, options), discount, terminal_values)

    @classmethod
    @transferring
    @ordered_by("matrix")
    def from_sparse(
        cls,
        matrix: Matrices,
        rewards: Matrices,
        discount: Numbers,
        *,
        action_mask: Numbers | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
        detect_diagonals: bool = True,
        detect_structure: bool = True,
    ) -> "MDP":
        """Build a model from SciPy sparse matrices. `MDP` lists the other arguments.

        Time and memory are proportional to the number of nonzeros.

        Args:
            matrix: (S·A, S) with row s·A + a, or a list of A matrices (S, S), in any sparse format.
                Repeated entries add up.
            rewards: (S,) or (S, A); or, for a reward on each transition, (S, A, S) or either layout of
                `matrix`, dense or sparse.
            detect_diagonals: another name for `detect_structure`.

        Returns:
            The model.

        Raises:
            ValueError: if a model check fails, or `matrix` is traced.

        Example:
            >>> from scipy.sparse import eye_array
            >>> stay, advance = eye_array(100), eye_array(100, k=1) + eye_array(100, k=-99)
            >>> mdp = jddvi.MDP.from_sparse([stay, advance], rewards=np.arange(100), discount=0.9)
            >>> mdp.num_states, mdp.num_actions
            (100, 2)
        """
        options = Options(action_mask, terminal, normalize, detect_structure and detect_diagonals)
        return assemble(sparse_table(matrix, rewards, options), discount, terminal_values)

    @classmethod
    @transferring
    @ordered_by("matrix", "states", "actions")
    def from_pairs(
        cls,
        states: Numbers,
        actions: Numbers,
        matrix: Matrices,
        rewards: Numbers,
        discount: Numbers,
        *,
        num_actions: int | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
        detect_structure: bool = True,
    ) -> "MDP":
        """Build a model from its L allowed state-action pairs. `MDP` lists the other arguments.

        Memory is proportional to the pairs' nonzeros. A pair that is not listed is masked, and a terminal
        state needs no pair. Only the rewards, the discount and the terminal values can be traced.

        Args:
            states: the state of each pair, as integers (L,) in any order.
            actions: the action of each pair, as integers (L,).
            matrix: (L, S), dense or SciPy sparse: the probabilities of each pair's next states.
            rewards: (L,).
            discount: a number, (S,) or (S, A). It is never read as (L,), since L may equal S.
            num_actions: A; by default the highest action plus 1.

        Returns:
            The model.

        Raises:
            ValueError: if a model check fails, a pair is listed twice, or another array is traced.

        Example:
            >>> matrix = [[0.5, 0.5], [0, 1], [0, 1]]
            >>> mdp = jddvi.MDP.from_pairs([0, 0, 1], [0, 1, 0], matrix, rewards=[5, 10, -1], discount=0.9)
            >>> mdp.rewards.tolist()
            [[5.0, 10.0], [-1.0, -inf]]
        """
        options = Options(None, terminal, normalize, detect_structure)
        table = pair_table((states, actions, matrix, rewards), num_actions, options)
        return assemble(table, discount, terminal_values)

    @classmethod
    @transferring
    @ordered_by("outcomes", "afterstates")
    def from_afterstates(
        cls,
        afterstates: Numbers,
        outcomes: Matrices,
        rewards: Numbers,
        discount: Numbers,
        *,
        action_mask: Numbers | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
        detect_structure: bool = True,
    ) -> "MDP":
        """Build a model in which an action picks one of K afterstates, and chance acts from there.

        `P(s' | s, a) = outcomes[afterstates[s, a], s']`, so a Bellman backup multiplies by `outcomes` only
        once. Every array can be traced. `MDP` lists the other arguments.

        Args:
            afterstates: integers (S, A), from 0 to K − 1.
            outcomes: (K, S), dense or SciPy sparse: the probabilities of each afterstate's next states.
            rewards: (S,) or (S, A).

        Returns:
            The model.

        Raises:
            ValueError: if a model check fails, or an afterstate is out of range.

        Example:
            >>> shelf = [[0, 1], [1, 1]]  # action 1 restocks an empty shelf
            >>> after_demand = [[1, 0], [0.75, 0.25]]
            >>> mdp = jddvi.MDP.from_afterstates(shelf, after_demand, [[0, 2], [3, 3]], discount=0.9)
            >>> mdp.to_dense()[0].tolist()
            [[1.0, 0.0], [0.75, 0.25]]
        """
        options = Options(action_mask, terminal, normalize, detect_structure)
        return assemble(afterstate_table(afterstates, outcomes, rewards, options), discount, terminal_values)

    @classmethod
    @transferring
    @ordered_by("chain", "choices")
    def from_shocks(
        cls,
        choices: Numbers,
        chain: Numbers,
        rewards: Numbers,
        discount: Numbers,
        *,
        action_mask: Numbers | None = None,
        terminal: Numbers | None = None,
        terminal_values: Numbers | None = None,
        normalize: bool = False,
    ) -> "MDP":
        """Build a model whose state x·Z + z has a level x that the action picks, and an exogenous shock z.

        From (x, z), action a leads to `(choices[x, z, a], z')` with the probability `chain[z, z']`. Every
        array can be traced. `MDP` lists the other arguments, which may have the axes (X, Z) instead of S.

        Args:
            choices: integers from 0 to X − 1 that broadcast to (X, Z, A), such as `arange(X)`.
            chain: the transition probabilities of the shock, (Z, Z).
            rewards: (X, Z, A).

        Returns:
            The model, with X·Z states.

        Raises:
            ValueError: if a model check fails, or a choice is out of range.

        Example:
            >>> wealth, income = np.arange(3), np.array([3, 5])
            >>> utility = np.log(wealth[:, None, None] + income[None, :, None] - wealth[None, None])
            >>> mdp = jddvi.MDP.from_shocks(np.arange(3), [[0.9, 0.1], [0.1, 0.9]], utility, discount=0.9)
            >>> mdp.num_states, mdp.num_actions
            (6, 3)
        """
        table = shock_table(choices, chain, rewards, Options(action_mask, terminal, normalize))
        shape = np.shape(rewards)
        discount = by_state(by_state(as_discounts(discount), shape[:2]), shape)
        return assemble(table, discount, by_state(terminal_values, shape[:2]))

    @classmethod
    @transferring
    def from_function(
        cls,
        fn: Callable[..., object],
        num_states: int,
        num_actions: int,
        discount: Numbers,
        *,
        normalize: bool = False,
        cache_bytes: int = 2**29,
        check: bool = True,
    ) -> "MDP":
        """Build a model from a transition function, which is run on blocks of states and never tabulated.

        Args:
            fn: a JAX function `fn(state, action) -> (next_states, probs, reward)` of two int32 scalars.
                The first two results are (B,). The reward is a scalar or (B,), and −inf masks the action.
                It may be any callable, such as an Equinox or Flax module, and is traced now. The
                arguments of a `jax.tree_util.Partial`, and the arrays and floats that it reads, become
                leaves of the model.
            num_states: S.
            num_actions: A.
            discount: as described under `MDP`, and so is `normalize`.
            cache_bytes: the rows of the policy being evaluated are kept if they fit in this many bytes.
            check: run `fn` on every row now, to name a faulty one. Without it, such a row shows as
                `INVALID_MODEL` in a solve, and no process computes all rows of a model that it will `shard`.

        Returns:
            The model.

        Raises:
            TypeError: if `fn` is not callable.
            ValueError: if a model check fails, or `fn` does not return three results of those shapes.

        Example:
            >>> def walk(state, action):  # stay, or try to take one step around a ring
            ...     return jnp.stack([state, (state + action) % 4]), jnp.array([0.25, 0.75]), 1.0 * state
            >>> mdp = jddvi.MDP.from_function(walk, num_states=4, num_actions=2, discount=0.9)
            >>> mdp.to_dense()[3, 1].tolist()
            [0.75, 0.0, 0.0, 0.25]
        """
        check_order([], discount=discount)
        storage = function_storage(fn, num_states, num_actions, cache_bytes, normalize)
        if check:
            check_every_row(storage)
        return assemble(Table(storage, None, None, None), discount, None)

    @classmethod
    @transferring
    def from_experience(
        cls,
        experience: Experience,
        num_states: int,
        num_actions: int,
        discount: Numbers,
        *,
        untried: ArrayLike = -np.inf,
        where: Numbers | None = None,
    ) -> "MDP":
        """Estimate a model from a log: the frequencies of each pair's outcomes, and its mean reward.

        States and actions keep the log's numbers. Memory is proportional to N + S·A for N samples. The log
        and `untried` can be traced, and then the model's shapes depend only on N, S and A.

        Args:
            experience: the log. A terminated sample ends the episode, and its next state is not read.
            num_states: S.
            num_actions: A.
            discount: as described under `MDP`.
            untried: what a pair without a sample is worth; it ends the episode. With −inf such a pair is
                masked, and a state with no tried action is terminal and worth 0. A high value makes the
                optimal policy explore.
            where: Boolean (N,), the samples that count, such as the filled part of a buffer. The others may
                hold anything.

        Returns:
            The model, in the dtype of the rewards.

        Raises:
            TypeError: if `experience` is not an `Experience`.
            ValueError: if a sample has a state or an action out of range or a reward that is not finite, the
                arrays differ in length, `untried` is NaN or +inf, or the discount is not valid.

        Example:
            >>> log = jddvi.Experience(
            ...     states=[0, 0, 1], actions=[1, 1, 0], rewards=[1.0, 3.0, 5.0], next_states=[0, 1, 0]
            ... )
            >>> mdp = jddvi.MDP.from_experience(log, num_states=2, num_actions=2, discount=0.9)
            >>> mdp.rewards.tolist(), mdp.to_dense()[0, 1].tolist()
            ([[-inf, 2.0], [5.0, -inf]], [0.5, 0.5])
        """
        shape = checks.check_count(num_states, "num_states"), checks.check_count(num_actions, "num_actions")
        check_order([], discount=discount)
        discount = check_discount_shape(discount, *shape)
        table = sample_table(experience, shape, untried, where)
        if discount.ndim and table.transitions.num_states > shape[0]:  # for the state after an episode's end
            discount = checks.namespace(discount).concatenate([discount, discount[:1]])
        return hide_states(assemble(table, discount, None), shape[0])

    @transferring
    def tabulate(self) -> "MDP":
        """The same model as a table, which is faster to solve than a function and takes S·A·B entries."""
        if self.transitions.is_tabulated:
            return self
        transitions, rewards = for_each_model(self, _tabulate, self.transitions, self.stored_rewards)
        return analysed(dataclasses.replace(self, transitions=transitions, stored_rewards=rewards))

    @transferring
    def compress(self) -> "MDP":
        """The same model in the storage form with the fastest products, such as shared rows or diagonals.

        A solve does this by itself to a large table from a constructor. It cannot once the table has passed
        through JAX, so compress a model that is to be an argument of `jit`. The leaves of the result depend
        on its structure: it may not stack with others, and a derivative covers only the stored entries.

        Returns:
            The model, which is unchanged if it has no faster form, or is traced or a stack of models.

        Example:
            >>> mdp = jddvi.MDP.from_dense(np.roll(np.eye(300), 1, axis=1), np.ones(300), discount=0.9)
            >>> sum(leaf.size for leaf in jax.tree.leaves(mdp.compress())) < 1000
            True
        """
        structure = None if batch_shape(self) else find_structure(self)
        return self if structure is None else analysed(with_structure(self, structure))

    @transferring
    def replace(self, **fields: object) -> "MDP":
        """Copy the model with some of its parts changed.

        The copy is the same kind of pytree, unless it gains or loses a part or a discount of 1. The mask and
        the terminal states stay in force. But an action whose reward was −inf is allowed again
        by a finite reward, if its probabilities are valid. In a stack of models, an array with the shape for
        one model applies to all, except that an array of discounts begins with the stack's axes.

        Args:
            **fields: any of `rewards`, as (S,) or (S, A), `discount`, `varying_discount`, `terminal_values`,
                `state_labels` and `action_labels`. `varying_discount` sets discounts by state or by pair.
                An array given as `discount` does so only if the model's discounts vary already; otherwise
                it holds one discount for each model of a batch.

        Returns:
            The new model.

        Raises:
            TypeError: for any other field, or for both `discount` and `varying_discount`.
            ValueError: if a model check fails.

        Example:
            >>> jddvi.envs.maze(0.9).replace(discount=0.5)
            MDP(25 states, 4 actions, discount 0.5, float32)
        """
        return replaced(self, fields)

    def __repr__(self) -> str:
        if not hasattr(self.discount, "dtype"):
            return object.__repr__(self)
        sizes = f"{self.num_states} states, {self.num_actions} actions"
        discount = "discount" if self.stored_discounts is None else "discounts up to"
        shown = str(np.asarray(self.discount)) if is_concrete(self.discount) else self.discount
        return f"MDP({sizes}, {discount} {shown}, {self.dtype})"


def assemble(table: Table, discount: Numbers, terminal_values: Numbers | None) -> MDP:
    """The model that has these checked parts."""
    storage = table.transitions
    unset: Any = np.zeros((), storage.dtype)
    mdp = MDP(storage, table.rewards, unset, table.action_mask, table.terminal, storage.num_states)
    mdp = with_discount(mdp, check_discount_shape(discount, storage.num_states, storage.num_actions))
    mdp = dataclasses.replace(mdp, stored_terminal_values=check_terminal_values(mdp, terminal_values))
    mdp = to_device(mdp)
    if table.may_have_structure:
        attach_memo(mdp.transitions)
    return analysed(mdp)


@quickly_compiled
def _tabulate(transitions: Storage, rewards: Array | None) -> tuple[Storage, Array]:
    return transitions.tabulate(), computed_rewards(transitions) if rewards is None else rewards
