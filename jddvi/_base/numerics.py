"""Small array helpers that the whole library shares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jddvi._base import varying
from jddvi._base.types import T

MOST_STEPS = 2**30
IS_JAXLIB_0_10 = jaxlib.version.__version__.startswith("0.10.")

_LARGE_MATRIX = 2**14  # entries. For a smaller one, a second branch is not worth tracing.
_ALGORITHMS = {"float32": "F32_F32_F32", "float64": "F64_F64_F64"}  # not every platform has them
_highest = partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def is_concrete(*trees: object) -> bool:
    """Whether this process can read every leaf now: none is traced, abstract or in another process."""
    return not any(
        isinstance(leaf, jax.core.Tracer | jax.ShapeDtypeStruct)
        or (isinstance(leaf, Array) and not leaf.is_fully_addressable)
        for leaf in jax.tree.leaves(trees)
    )


def is_immutable(*trees: object) -> bool:
    """Whether all leaves are concrete JAX arrays, so that what is learnt of them now stays true."""
    return is_concrete(trees) and all(isinstance(leaf, Array) for leaf in jax.tree.leaves(trees))


def to_device(tree: object) -> Any:
    """The tree with its NumPy arrays as JAX arrays, which stay concrete under `jit`."""
    with jax.core.eval_context():
        return jax.tree.map(
            lambda x: jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x, tree
        )


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which accelerators do not give by default."""
    is_large_matvec = {a.ndim, b.ndim} == {1, 2} and max(a.size, b.size) >= _LARGE_MATRIX
    return _large_matvec(a, b) if is_large_matvec and not IS_JAXLIB_0_10 else _highest(a, b)


@jax.jit
def _large_matvec(a: Array, b: Array) -> Array:
    """After jaxlib 0.10, `HIGHEST` is several times slower on a CPU than an algorithm that is as exact."""
    algorithm = _ALGORITHMS.get(jnp.result_type(a, b).name, lax.Precision.HIGHEST)
    return lax.platform_dependent(a, b, cpu=partial(jnp.matmul, precision=algorithm), default=_highest)


# Functions with custom rules are jitted, so that all traces hold the same rules: see `user_code/`.
@jax.jit
def take(values: Array, indices: Array) -> Array:
    """`values[indices]` with no range check, which makes it several times faster."""
    return _take(values, indices)


@jax.custom_jvp
def _take(values: Array, indices: Array) -> Array:
    return _batchable_take(values, indices)


@_take.defjvp
def _take_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return take(*primals), _plain_take(tangents[0], primals[1])


def _plain_take(values: Array, indices: Array) -> Array:
    # XLA clamps every index, and an unsigned one only from above.
    unsigned = indices.astype(f"uint{8 * indices.dtype.itemsize}").reshape(indices.size, 1)
    axes = lax.GatherDimensionNumbers(
        tuple(range(1, values.ndim)), collapsed_slice_dims=(0,), start_index_map=(0,)
    )
    taken = lax.gather(values, unsigned, axes, (1, *values.shape[1:]), mode="promise_in_bounds")
    return taken.reshape(*indices.shape, *values.shape[1:])


_batchable_take = jax.custom_batching.custom_vmap(_plain_take)


@_batchable_take.def_vmap
def _take_batch(size: int, batched: list[bool], values: Array, indices: Array) -> tuple[Array, bool]:
    """A batch of models is gathered as one long model, which is faster than a gather with a batch axis."""
    if not all(batched) or jax.export.is_symbolic_dim(size) or values.size >= 2**31:
        return jax.vmap(_plain_take, [0 if b else None for b in batched])(values, indices), True
    offsets = lax.broadcasted_iota(indices.dtype, indices.shape, 0) * values.shape[1]
    return take(values.reshape(-1, *values.shape[2:]), indices + offsets), True


@jax.jit
def extremes(x: Array) -> tuple[Array, Array]:
    """The least and greatest entry of a vector, both NaN if any entry is.

    One pass finds both. `x.max()` would be slower, and on a CPU it skips the NaN in a long vector.
    """
    return _extremes(x)


@jax.custom_jvp
def _extremes(x: Array) -> tuple[Array, Array]:
    infinity = np.array(np.inf, x.dtype)
    return lax.reduce(
        (x, x), (infinity, -infinity), lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), [0]
    )


@_extremes.defjvp
def _extremes_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (x,), (dx,) = primals, tangents
    return extremes(x), (dx[x.argmin()], dx[x.argmax()])


def span(x: Array) -> Array:
    """max x − min x: the size of a vector that is known only up to a constant."""
    low, high = extremes(x)
    return high - low


def magnitude(x: Array) -> Array:
    """max |x|."""
    low, high = extremes(x)
    return jnp.maximum(-low, high)


def midrange(x: Array) -> Array:
    """(max x + min x) / 2: the constant that is nearest to x in the maximum norm."""
    low, high = extremes(x)
    return low / 2 + high / 2


def nearest_to_zero(x: Array) -> Array:
    """The number in the range of x that is nearest to 0. Subtracting it makes no entry larger."""
    return jnp.clip(0, *extremes(x))


def opaque_zeros(size: int, dtype: DTypeLike) -> Array:
    """Zeros that XLA does not see through. It would compute with known ones while compiling, and slowly."""
    return jnp.full(size, lax.optimization_barrier(jnp.zeros((), dtype)))


def stored(compute: Callable[..., T], *operands: object) -> T:
    """`compute(*operands)`, in memory. XLA would fuse it into its readers, to compute at each read."""
    result = jax.eval_shape(compute, *operands)
    # On a CPU a barrier does not stop that, but a branch does.
    is_taken = lax.optimization_barrier(jnp.array(True))
    return varying.cond(is_taken, compute, lambda *_: jax.tree.map(jnp.zeros_like, result), *operands)


def filled_like(x: Array, number: Array) -> Array:
    """`jnp.full_like`, but split over devices as x is. XLA would give each device all of a constant."""
    return jnp.where(jnp.isnan(x), number, number)


def divide(numerator: ArrayLike, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0. Its derivatives are finite there too."""
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


def norm(x: Array) -> Array:
    """The 2-norm, with the derivative 0 at 0."""
    squares = jnp.sum(x * x)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` with one scalar condition, over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def unit_roundoff(dtype: DTypeLike) -> float:
    """The largest relative error of one rounded operation."""
    return float(jnp.finfo(dtype).eps) / 2
