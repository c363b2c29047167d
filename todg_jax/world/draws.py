"""A scenario's values in one slot of one run."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import Distances, PerDevice, PerVM, Reach, Table, Tree, Whole
from todg_jax.world.cells import Grid
from todg_jax.world.layout import Points
from todg_jax.world.noise import Noise, Stream, to_unit
from todg_jax.world.processes import Constant, Process
from todg_jax.world.world import World

_LANES = 16
"""The numbers in the widest vector of a CPU. A loop over whole vectors needs no slow remainder."""


class Draws(NamedTuple):
    """One slot of the world. Links are drawn only when they are asked for.

    Loops carry this from slot to slot, which makes XLA store each draw. It would otherwise run
    the generator again inside every operation that uses one.
    """

    seed: Whole
    slot: Whole
    states: dict[Stream, Tree]
    """What each process remembers, and under `MOTION` the legs of a random waypoint."""
    arrivals: PerDevice
    service: PerVM
    send_limit: PerDevice | None
    positions: Points | None
    """Where each device is, if the scenario has positions."""
    present: Array | None
    """Which devices are there, (N,), or None if all always are."""
    distance: Distances | None
    reachable: Reach | None
    """Which servers each device can send to, or None if it always can to all."""
    next_units: Array
    """The next slot's random numbers for all but the links."""


def first_draws(world: World, seed: Array, slot: Whole | int = 0) -> Draws:
    """Draw the world in its first slot, with every process in its stationary state."""
    slot = jnp.int32(slot)
    grids = _grids(world, seed, slot)
    states = {stream: process.init(grid) for stream, (process, grid) in grids.items()}
    if world.layout is not None and world.layout.waypoint:
        states[Stream.MOTION] = world.layout.first_legs(seed, slot)
    return _draw(world, seed, slot, states, _units(world, seed, slot))


def next_draws(world: World, draws: Draws, loops: Loops = PLAIN_LOOPS) -> Draws:
    """Draw the world in the slot after that of `draws`."""
    seed = draws.seed
    slot = draws.slot + 1
    states = {}
    for stream, (process, grid) in _grids(world, seed, slot).items():
        states[stream] = process.advance(draws.states[stream], grid._replace(loops=loops))
    if world.layout is not None and world.layout.waypoint:
        states[Stream.MOTION] = world.layout.next_legs(draws.states[Stream.MOTION], seed, slot)
    return _draw(world, seed, slot, states, draws.next_units)


def _grids(world: World, seed: Array, slot: Array) -> dict[Stream, tuple[Process, Grid]]:
    """List the world's processes, each with the cells for which it gives a value."""
    parts = {
        Stream.ARRIVALS: (world.arrivals, (world.devices,)),
        Stream.CAPACITY: (world.capacity, (world.servers, world.channels, world.devices)),
        Stream.SERVICE: (world.service, (world.servers, world.types)),
        Stream.SEND_LIMIT: (world.send_limit, (world.devices,)),
        Stream.UPTIME: (world.uptime, (world.servers,)),
    }
    return {
        stream: (process, Grid(Noise(seed, int(stream), slot), shape))
        for stream, (process, shape) in parts.items()
        if process is not None
    }


def _grids_without_links(
    world: World, seed: Array, slot: Array
) -> dict[Stream, tuple[Process, Grid]]:
    """List the processes that are drawn whole in every slot."""
    grids = _grids(world, seed, slot)
    del grids[Stream.CAPACITY]
    return grids


def _units(world: World, seed: Array, slot: Array) -> Array:
    """Draw a number for each cell but the links, in one vector, so that one call serves all."""
    grids = _grids_without_links(world, seed, slot)
    sizes = {stream: math.prod(grid.shape) for stream, (_, grid) in grids.items()}
    if all(isinstance(process, Constant) for process, _ in grids.values()):
        # XLA would draw the numbers although nothing reads them, since a loop carries them.
        return jnp.zeros(sum(sizes.values()))
    cells = np.array([(stream, cell) for stream, size in sizes.items() for cell in range(size)])
    padding = -len(cells) % _LANES
    index: Table
    streams, index = np.pad(cells, ((0, padding), (0, 0))).astype(np.uint32).T
    if world.extent.is_padded:
        # A VM has the number that it has without padding, and so it draws the same.
        server, kind = np.divmod(index, world.types)
        index = jnp.where(streams == Stream.SERVICE, server * world.extent.types + kind, index)
    return to_unit(Noise(seed, streams, slot).words(index, 0)[0])


def _draw(
    world: World, seed: Array, slot: Array, states: dict[Stream, Tree], units: Array
) -> Draws:
    """Turn a slot's states and random numbers into its values."""
    values = {}
    for stream, (process, grid) in _grids_without_links(world, seed, slot).items():
        taken, units = jnp.split(units, [math.prod(grid.shape)])
        value = process.sample(states[stream], grid._replace(units=taken.reshape(grid.shape)))
        values[stream] = jnp.broadcast_to(value, grid.shape)
    arrivals = values[Stream.ARRIVALS] * world.arrival_scale
    service = values[Stream.SERVICE] * world.service_scale

    positions = present = distance = reachable = None
    if world.layout is not None:
        positions = world.layout.locate(seed, slot, states.get(Stream.MOTION))
        present = world.layout.present(slot)
        distance = world.layout.distance(positions)[:, None]
        reachable = distance[:, 0] <= world.layout.radius
    if present is not None:
        arrivals = jnp.where(present, arrivals, 0)
        reachable = _restricted(reachable, present)
    if world.uptime is not None:
        up = jnp.broadcast_to(values[Stream.UPTIME][:, None] > 0, (world.servers, world.devices))
        service = service * up[:, :1]
        reachable = _restricted(reachable, up)
    if world.extent.is_padded:
        # A world with positions or outages is never padded, so no other limit is lost here.
        real_servers = jnp.arange(world.servers)[:, None] < world.extent.servers
        reachable = real_servers & (jnp.arange(world.devices) < world.extent.devices)

    return Draws(
        seed=seed,
        slot=slot,
        states=states,
        arrivals=arrivals,
        service=service,
        send_limit=values.get(Stream.SEND_LIMIT),
        positions=positions,
        present=present,
        distance=distance,
        reachable=reachable,
        next_units=_units(world, seed, slot + 1),
    )


def _restricted(reachable: Reach | None, allowed: Array) -> Reach:
    """Keep only the links that are also `allowed`."""
    if reachable is None:
        return allowed
    return reachable & allowed
