import jax
import numpy as np
import pytest

import jddvi

GRID = jddvi.Grid((3, 4, 5))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_it_numbers_states_as_numpy_does(transform):
    states = np.arange(60).reshape(6, 10)
    coordinates = transform(GRID.to_coordinates)(states)
    np.testing.assert_array_equal(coordinates, np.unravel_index(states, GRID.shape))
    np.testing.assert_array_equal(transform(GRID.to_state)(*coordinates), states)
    np.testing.assert_array_equal(transform(GRID.to_state)(2, np.array([0, 3], np.uint8), True), [41, 56])


def test_the_largest_grid_does_not_overflow():
    grid = jddvi.Grid((46340, 46341))
    assert grid.to_state(46339, 46340) == grid.num_states - 1
    assert grid.to_coordinates(grid.num_states - 1) == (46339, 46340)


def test_traced_points_off_the_grid_give_minus_one():
    assert jax.jit(GRID.to_state)(1, np.array([4, -1, 2**32]), 0).tolist() == [-1] * 3
    assert np.all(np.array(jax.jit(GRID.to_coordinates)(np.array([60, -1]))) == -1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GRID.to_state(0, 4, 0), "coordinate 1 is 4, but must be 0 to 3"),
        (lambda: GRID.to_state((0, 1, 2)), "3 coordinates as separate arguments"),
        (lambda: GRID.to_state(0, 1.5, 0), "must hold integers"),
        (lambda: GRID.to_coordinates(60), "state is 60"),
        (lambda: jddvi.Grid(5), "size of each coordinate"),
        (lambda: jddvi.Grid((3, 0)), "at least 1"),
        (lambda: jddvi.Grid((2,) * 31), "int32"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
