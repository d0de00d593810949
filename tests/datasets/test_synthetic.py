import numpy as np

import jaxmig as jm


def test_the_true_flows_close_the_demographic_account():
    world = jm.datasets.synthetic_world(seed=3)
    flows, (before, after) = world.true_flows.data, world.population.data
    change = world.births.data[0] - world.deaths.data[0] + flows.sum(0) - flows.sum(1)
    np.testing.assert_allclose(after - before, change, atol=25)  # each stock is rounded
    assert (world.stocks >= 0).all() and (world.stocks.data.sum(1) < world.population.data).all()
    assert world.identical(jm.datasets.synthetic_world(seed=3)) and "Synthetic" in world.source
