import numpy as np
import pytest

import jddvi
from tests import catalog


@pytest.mark.parametrize("length", [3, 13])
@pytest.mark.parametrize("product", ["__call__", "backup", "matvec", "rmatvec"])
def test_a_vector_of_the_wrong_length_is_refused(product, length):
    """The gathers are unchecked, so it would give numbers."""
    mdp = catalog.build("successors", *catalog.random_rows(), 0.9)
    with pytest.raises(ValueError, match="12"):
        getattr(jddvi.bellman_operator(mdp, np.zeros(12, int)), product)(np.ones(length))
