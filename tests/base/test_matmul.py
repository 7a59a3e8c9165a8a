"""A large matrix times a vector, which takes a path of its own after jaxlib 0.10, keeps full precision."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jddvi._base.numerics import matmul

SIZE = 200


def operands(matrix_dtype, vector_dtype):
    generator = np.random.default_rng(0)
    matrix, vector = generator.random((SIZE, SIZE)), generator.random(SIZE)
    return matrix.astype(matrix_dtype), vector.astype(vector_dtype)


@pytest.mark.parametrize("dtypes", ["ff", "dd", "fd", "dD"])
def test_the_product_has_full_precision_whatever_the_default(dtypes):
    matrix, vector = operands(*dtypes)
    vector *= 1 + 1j if np.iscomplexobj(vector) else 1
    with jax.default_matmul_precision("BF16_BF16_F32"):
        right, left = matmul(matrix, vector), matmul(vector, matrix)
    assert right.dtype == left.dtype == vector.dtype
    rtol, exact = SIZE * np.finfo(vector.dtype).eps, matrix.astype(np.longdouble)
    assert_allclose(right, exact @ vector, rtol=rtol)
    assert_allclose(left, vector @ exact, rtol=rtol)


def test_the_product_under_vmap_and_grad():
    matrix, vector = operands(float, float)
    assert_allclose(jax.vmap(matmul, (None, 0))(matrix, matrix), matrix @ matrix.T, rtol=1e-13)
    by_matrix, by_vector = jax.grad(lambda a, b: matmul(a, b).sum(), (0, 1))(matrix, vector)
    assert_allclose(by_matrix, np.broadcast_to(vector, matrix.shape), rtol=1e-13)
    assert_allclose(by_vector, matrix.sum(0), rtol=1e-13)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_get_the_highest_precision(platform):
    exported = jax.export.export(jax.jit(matmul), platforms=[platform])(*operands("f", "f"))
    [product] = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert "HIGHEST" in product
