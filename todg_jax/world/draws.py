"""A scenario's values in one slot of one run."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from todg_jax._loops import PLAIN_LOOPS, Loops
from todg_jax._types import (
    Distances,
    Near,
    PerDevice,
    PerVM,
    ReachBySeat,
    Table,
    Tree,
    Whole,
)
from todg_jax.world.cells import Grid
from todg_jax.world.layout import Points
from todg_jax.world.noise import Noise, Stream, to_unit
from todg_jax.world.processes import Constant, Process
from todg_jax.world.seats import by_seat, nearest_servers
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
    near: Near | None
    """The server in each seat of each device, or None if all devices have all servers."""
    distance: Distances | None
    reachable: ReachBySeat | None
    """Which of those servers each device can send to, or None if it always can to all."""
    next_units: Array
    """The next slot's random numbers for all but the links."""


class _Places(NamedTuple):
    """Where the devices are, and which servers are near them, as `Draws` holds it."""

    positions: Points | None = None
    near: Near | None = None
    distance: Distances | None = None


def first_draws(world: World, seed: Array, slot: Whole | int = 0) -> Draws:
    """Draw the world in its first slot, with every process in its stationary state."""
    slot = jnp.int32(slot)
    grids = _grids(world, seed, slot)
    states = {stream: process.init(grid) for stream, (process, grid) in grids.items()}
    if world.layout is not None and world.layout.waypoint:
        states[Stream.MOTION] = world.layout.first_legs(seed, slot)
    places = _located(world, seed, slot, states, None, PLAIN_LOOPS)
    return _draw(world, seed, slot, states, places, _units(world, seed, slot))


def next_draws(world: World, draws: Draws, loops: Loops = PLAIN_LOOPS) -> Draws:
    """Draw the world in the slot after that of `draws`."""
    seed = draws.seed
    slot = draws.slot + 1
    states = {}
    if world.layout is not None and world.layout.waypoint:
        states[Stream.MOTION] = world.layout.next_legs(draws.states[Stream.MOTION], seed, slot)
    places = _Places(draws.positions, draws.near, draws.distance)
    renewed: dict[Stream, Array] = {}
    if world.layout is not None and world.layout.moves:
        places = _located(world, seed, slot, states, draws.near, loops)
        if places.near is not None and draws.near is not None:
            renewed[Stream.CAPACITY] = jnp.not_equal(places.near, draws.near)[:, None]
    for stream, (process, grid) in _grids(world, seed, slot).items():
        grid = grid._replace(loops=loops, renewed=renewed.get(stream, False))
        states[stream] = process.advance(draws.states[stream], grid)
    return _draw(world, seed, slot, states, places, draws.next_units)


def all_distances(world: World, draws: Draws) -> Array | None:
    """Return the metres from every server to every device, (M, N), if there are positions."""
    if world.layout is None or draws.positions is None or draws.distance is None:
        return None
    if draws.near is None:
        return draws.distance[:, 0]
    return world.layout.distance(draws.positions)


def _located(
    world: World,
    seed: Array,
    slot: Array,
    states: dict[Stream, Tree],
    before: Near | None,
    loops: Loops,
) -> _Places:
    """Place the devices, and find the servers near them. `before` has the last slot's."""
    layout = world.layout
    if layout is None:
        return _Places()
    positions = layout.locate(seed, slot, states.get(Stream.MOTION))
    near = None
    if layout.seats is not None:
        positions = loops.stored(lambda: positions)
        near = nearest_servers(layout, positions, before, loops)
    return _Places(positions, near, layout.distance(positions, near)[:, None])


def _grids(world: World, seed: Array, slot: Array) -> dict[Stream, tuple[Process, Grid]]:
    """List the world's processes, each with the cells for which it gives a value."""
    parts = {
        Stream.ARRIVALS: (world.arrivals, (world.devices,)),
        Stream.CAPACITY: (world.capacity, (world.seats, world.channels, world.devices)),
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
    world: World,
    seed: Array,
    slot: Array,
    states: dict[Stream, Tree],
    places: _Places,
    units: Array,
) -> Draws:
    """Turn a slot's states and random numbers into its values."""
    values = {}
    for stream, (process, grid) in _grids_without_links(world, seed, slot).items():
        taken, units = jnp.split(units, [math.prod(grid.shape)])
        value = process.sample(states[stream], grid._replace(units=taken.reshape(grid.shape)))
        values[stream] = jnp.broadcast_to(value, grid.shape)
    arrivals = values[Stream.ARRIVALS] * world.arrival_scale
    service = values[Stream.SERVICE] * world.service_scale

    present = reachable = None
    if world.layout is not None and places.distance is not None:
        present = world.layout.present(slot)
        reachable = places.distance[:, 0] <= world.layout.radius
    if present is not None:
        arrivals = jnp.where(present, arrivals, 0)
        reachable = _restricted(reachable, present)
    if world.uptime is not None:
        up = values[Stream.UPTIME] > 0
        service = service * up[:, None]
        up_by_seat = jnp.broadcast_to(by_seat(places.near, up), (world.seats, world.devices))
        reachable = _restricted(reachable, up_by_seat)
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
        positions=places.positions,
        present=present,
        near=places.near,
        distance=places.distance,
        reachable=reachable,
        next_units=_units(world, seed, slot + 1),
    )


def _restricted(reachable: ReachBySeat | None, allowed: Array) -> ReachBySeat:
    """Keep only the links that are also `allowed`."""
    if reachable is None:
        return allowed
    return reachable & allowed
