"""A scenario's values in one slot of one run."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Distances, PerDevice, PerVM, Reach, Table, Tree, Whole
from todg_jax.world.cells import Grid
from todg_jax.world.noise import Noise, Stream, to_unit
from todg_jax.world.processes import Process
from todg_jax.world.world import World


class Draws(NamedTuple):
    """One slot of the world. Links are drawn only when they are asked for.

    Loops carry this from slot to slot, which makes XLA store each draw. It would otherwise run
    the generator again inside every operation that uses one.
    """

    seed: Whole
    slot: Whole
    states: dict[Stream, Tree]
    arrivals: PerDevice
    service: PerVM
    send_limit: PerDevice | None
    distance: Distances | None
    reachable: Reach | None
    """None if every server always is."""
    next_units: Array
    """The next slot's random numbers for all but the links."""


def _grids(world: World, seed: Array, slot: Array) -> dict[Stream, tuple[Process, Grid]]:
    devices, servers = world.devices, world.servers
    parts = {
        Stream.ARRIVALS: (world.arrivals, (devices,)),
        Stream.CAPACITY: (world.capacity, (servers, world.channels, devices)),
        Stream.SERVICE: (world.service, (servers, world.types)),
        Stream.SEND_LIMIT: (world.send_limit, (devices,)),
        Stream.UPTIME: (world.uptime, (servers,)),
    }
    return {
        stream: (process, Grid(Noise(seed, int(stream), slot), shape))
        for stream, (process, shape) in parts.items()
        if process is not None
    }


def _units(world: World, seed: Array, slot: Array) -> Array:
    """Each cell's random number, for all streams but the links, in one vector of whole lanes."""
    sizes = {s: math.prod(grid.shape) for s, (_, grid) in _grids(world, seed, slot).items()}
    del sizes[Stream.CAPACITY]
    cells = np.array([(stream, cell) for stream, size in sizes.items() for cell in range(size)])
    index: Table
    streams, index = np.pad(cells, ((0, -len(cells) % 16), (0, 0))).astype(np.uint32).T
    if world.extent.is_padded:
        server, kind = np.divmod(index, world.types)
        index = jnp.where(streams == Stream.SERVICE, server * world.extent.types + kind, index)
    return to_unit(Noise(seed, streams, slot).words(index, 0)[0])


def _draw(
    world: World, seed: Array, slot: Array, states: dict[Stream, Tree], units: Array
) -> Draws:
    values = {}
    for stream, (process, grid) in _grids(world, seed, slot).items():
        if stream is not Stream.CAPACITY:
            own, units = jnp.split(units, [math.prod(grid.shape)])
            value = process.sample(states[stream], grid._replace(units=own.reshape(grid.shape)))
            values[stream] = jnp.broadcast_to(value, grid.shape)
    service, distance, reachable = values[Stream.SERVICE] * world.service_scale, None, None
    if world.layout is not None:
        distance = world.layout.distance(seed, slot)[:, None]
        reachable = distance[:, 0] <= world.layout.radius
    if world.uptime is not None:
        up = jnp.broadcast_to(values[Stream.UPTIME][:, None] > 0, (len(service), world.devices))
        service, reachable = service * up[:, :1], up if reachable is None else reachable & up
    if (real := world.extent).is_padded:
        present = jnp.arange(world.servers)[:, None] < real.servers
        reachable = present & (jnp.arange(world.devices) < real.devices)
    arrivals = values[Stream.ARRIVALS] * world.arrival_scale
    limit = values.get(Stream.SEND_LIMIT)
    following = _units(world, seed, slot + 1)
    return Draws(seed, slot, states, arrivals, service, limit, distance, reachable, following)


def first_draws(world: World, seed: Array, slot: Whole | int = 0) -> Draws:
    """The world in its first slot, with every process in its stationary state."""
    slot = jnp.int32(slot)
    grids = _grids(world, seed, slot).items()
    states = {s: process.init(grid) for s, (process, grid) in grids}
    return _draw(world, seed, slot, states, _units(world, seed, slot))


def next_draws(world: World, draws: Draws, loops: Loops = PLAIN_LOOPS) -> Draws:
    """The world in the slot after."""
    seed, slot = draws.seed, draws.slot + 1
    grids = _grids(world, seed, slot).items()
    states = {
        s: process.advance(draws.states[s], grid._replace(loops=loops))
        for s, (process, grid) in grids
    }
    return _draw(world, seed, slot, states, draws.next_units)
