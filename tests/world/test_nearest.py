"""Each moving device's nearest servers, against SciPy, and the fading of the links to them."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from jax import lax
from scipy.spatial import KDTree

import todg_jax as todg
from todg_jax.world.draws import first_draws, next_draws
from todg_jax.world.noise import Stream

DEVICES = 500
NEAREST = 3
CORRELATION = 0.9


@functools.cache
def walk():
    """Return the servers of an uneven city, and its draws in some slots."""
    rng = np.random.default_rng(0)
    # Half of the servers crowd into a thousandth of the area.
    places = np.concatenate([rng.uniform(0, 3000, (40, 2)), rng.uniform(1000, 1100, (40, 2))])
    positions = {"server_file": pd.DataFrame(places, columns=["x", "y"]), "speed": 60}
    fading = {"kind": "rayleigh", "bandwidth": 1, "snr_db": 9, "cap": 9, "correlation": CORRELATION}
    world = todg.scenario(
        "city",
        devices=DEVICES,
        servers=None,
        channels_per_server=1,
        capacity=fading,
        positions=positions | {"area": 3000, "radius": None, "nearest": NEAREST},
    )

    def play(draws, _):
        return next_draws(world, draws), draws

    _, draws = jax.jit(lambda: lax.scan(play, first_draws(world, 0), length=30))()
    return np.asarray(world.layout.servers), jax.device_get(draws)


def test_a_device_has_links_to_its_nearest_servers():
    servers, draws = walk()
    expected, _ = KDTree(servers).query(draws.positions.on_map, NEAREST)
    found = np.linalg.norm(servers[draws.near] - draws.positions.on_map[:, None], axis=-1)
    np.testing.assert_allclose(np.sort(found, 1).swapaxes(1, 2), expected, atol=0.01)
    np.testing.assert_allclose(draws.distance[:, :, 0], found, atol=0.01)


def test_a_link_keeps_its_fading_for_as_long_as_its_server_stays_near():
    _, draws = walk()
    before = draws.near[:-1]
    after = draws.near[1:]
    stays = (before[:, :, None] == after[:, None]).any(2)
    np.testing.assert_array_equal(before == after, stays)

    gains = draws.states[Stream.CAPACITY].reshape(-1, 2, NEAREST, DEVICES)[:, 0]
    for links, expected in (stays, CORRELATION), (~stays, 0):
        assert links.sum() > 3000
        found = np.corrcoef(gains[:-1][links], gains[1:][links])[0, 1]
        assert found == pytest.approx(expected, abs=0.05)
