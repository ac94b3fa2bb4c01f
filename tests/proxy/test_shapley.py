import numpy as np
import pytest

from mlsa_rs._proxy.shapley import shapley_values


@pytest.mark.parametrize("count", [3, 8, 9, 30])
def test_two_factors_share_their_product_equally(count):
    rng = np.random.default_rng(count)
    slopes, y = rng.standard_normal(count), rng.standard_normal((20, count))
    pairs = np.triu(rng.standard_normal((count, count)), 1)

    def loss(y):
        return y @ slopes + ((y @ pairs) * y).sum(axis=1)

    exact = y * slopes + y * (y @ (pairs + pairs.T)) / 2
    assert shapley_values(loss, y, np.zeros(count), np.arange(count)) == pytest.approx(exact)
