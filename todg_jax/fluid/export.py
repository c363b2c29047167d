"""A run's world as arrays."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from todg_jax._checks import fits_in_memory, whole
from todg_jax.world.draws import Draws, first_draws, next_draws
from todg_jax.world.links import all_rates
from todg_jax.world.world import World


@functools.partial(jax.jit, static_argnames="slots")
def _arrays(world: World, seed: Array, slots: int) -> dict[str, Array]:
    def read(draws: Draws, _: None) -> tuple[Draws, dict[str, Array]]:
        # The limit is exported by itself, so it must not cut the links too.
        capacity = all_rates(world, draws._replace(send_limit=None))
        values = {"arrivals": draws.arrivals, "capacity": capacity, "service": draws.service}
        if draws.send_limit is not None:
            values["send_limit"] = draws.send_limit
        return next_draws(world, draws), values

    return lax.scan(read, first_draws(world, seed), length=slots)[1]


def export(world: World, slots: int, seed: int) -> dict[str, Any]:
    """Return the arguments with which `Scenario.from_arrays` replays a run."""
    slots = whole("slots", slots)
    seed = whole("seed", seed, 0)
    world.require_slots(slots)
    links = world.devices * world.channels * world.servers
    # A link takes up to 8 bytes on the device, and as many on the host.
    fits_in_memory("exporting this world", 16.0 * slots * links, "export fewer slots")
    arrays = jax.device_get(_arrays(world, np.uint32(seed), slots))
    arrays["device_type"] = np.array(world.device_type)
    if world.stations:
        arrays["stations"] = True
    return arrays
