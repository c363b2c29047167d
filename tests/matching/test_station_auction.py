"""Both forms of the auction for stations, against SciPy on the same sparse graph."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from todg_jax.backends.serial.backend import Serial
from todg_jax.matching import stations
from todg_jax.matching.stations import StationWeights, parallel_station_auction

FORMS = {"one at a time": Serial().station_auction, "all at once": parallel_station_auction}
SHAPES = {
    "one of each": (1, 1, 1, 1),
    "three seats": (60, 7, 3, 4),
    "more channels than devices, and many seats": (20, 12, 10, 3),
}
"""The numbers of devices, stations, seats, and channels at a station."""


def hard_weights(rng, shape):
    yield from (np.zeros(shape), np.ones(shape), np.full(shape, 1e-20))
    for _ in range(6):
        unit = rng.random(shape)
        yield from (unit * 1e20, unit * 1e-20, 10 ** (40 * unit - 20))
        yield from (np.floor(3 * unit), 1 + unit / 1e5, np.where(unit < 0.7, 0, unit))
        # Each device values all channels alike, as it does when its send limit binds.
        yield np.broadcast_to(unit[0, 0], shape)


def random_seats(rng, devices, count, seats):
    """Return each device's stations. The first ones are far more popular than the last."""
    popularity = 0.6 ** np.arange(count)
    chances = popularity / popularity.sum()
    return np.int32([rng.choice(count, seats, False, chances) for _ in range(devices)]).T


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_the_matching_is_within_the_tolerance_of_scipys(form, shape):
    devices, count, seats, channels = shape
    rng = np.random.default_rng(0)
    solve = jax.jit(lambda weights, near: FORMS[form](StationWeights(weights, near, count)))
    for weights in map(np.float32, hard_weights(rng, (seats, channels, devices))):
        near = random_seats(rng, devices, count, seats)
        table = np.zeros((devices, count, channels))
        table[np.arange(devices), near] = weights.transpose(0, 2, 1)
        table = table.reshape(devices, -1)
        best = table[linear_sum_assignment(table, maximize=True)].sum()

        found = solve(weights, near)
        assert found.converged
        channel = np.asarray(found.channel)
        (matched,) = np.nonzero(channel >= 0)
        won = table[matched, channel[matched]]
        assert len(set(channel[matched])) == len(matched)
        assert (won > 0).all()
        assert won.sum() >= best * (1 - 1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_running_out_of_bids_is_reported(form, monkeypatch):
    monkeypatch.setattr(stations, "bid_budget", lambda *_: 1)
    graph = StationWeights.of(np.ones((2, 2, 9), np.float32), None, 2)
    assert not jax.jit(lambda: FORMS[form](graph))().converged
