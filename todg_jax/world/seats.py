"""The few servers that each device of a large network has links to.

A device has R *seats*, and each holds one of its nearest servers. Links are drawn, weighed and
matched by seat, so their cost does not grow with the number of servers. A server keeps its seat
for as long as it is among the nearest, so a link's fading goes on from slot to slot.

Where `near` is None, every device has a seat for every server, and seat m holds server m.
"""

from typing import NoReturn, TypeAlias

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import entries, row
from todg_jax._loops import Loops
from todg_jax._types import FlagPerDevice, IndexPerDevice, Near, Numbers, ReachBySeat, Whole
from todg_jax.world.layout import Layout, Points


class NotOneServer(TypeError):
    """Some code took an `EachServer` for a number."""


class EachServer:
    """A server for each device: the one in some seat.

    It is no array, and refuses to act as one. Code that was written for one server for all
    devices would otherwise get wrong numbers from it in silence.
    """

    def __init__(self, near: Near, seat: Whole) -> None:
        self.seat = seat
        self.index = row(near, seat)

    def __repr__(self) -> str:
        return f"EachServer({self.index})"

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise NotOneServer("here each device has a server of its own")

    __array__ = __bool__ = __eq__ = __ne__ = __index__ = _refuse


Server: TypeAlias = Whole | int | EachServer
"""One server for all devices, or one for each."""


def server_in(near: Near | None, seat: Whole) -> Server:
    """Return the server that each device has in one seat."""
    if near is None:
        return seat
    return EachServer(near, seat)


def number_of(server: Server) -> Array:
    """Return the number of the server, or of each device's, (N,)."""
    if isinstance(server, EachServer):
        return server.index
    return jnp.asarray(server)


def seated(near: Near | None, seat: IndexPerDevice) -> IndexPerDevice:
    """Return the server in a given seat of each device. Seat -1 gives -1."""
    if near is None:
        return seat
    return jnp.where(seat >= 0, at_seat(near, jnp.maximum(seat, 0)), -1)


def at_seat(table: Array, seat: IndexPerDevice) -> Array:
    """Return each device's entry, in a given seat, of a table (R, N)."""
    return entries(table, seat, jnp.arange(len(seat), dtype=jnp.int32))


def seat_of(near: Near | None, server: IndexPerDevice) -> tuple[IndexPerDevice, FlagPerDevice]:
    """Find a given server's seat at each device, or else 0. Also tell where it has one."""
    if near is None:
        return server, jnp.ones(len(server), bool)
    seats = jnp.arange(len(near), dtype=jnp.int32)[:, None]
    seat = jnp.where(near == server, seats, -1).max(0)
    return jnp.maximum(seat, 0), seat >= 0


def reaches(near: Near | None, reachable: ReachBySeat, server: IndexPerDevice) -> FlagPerDevice:
    """Tell whether each device can send to a given server."""
    seat, has_seat = seat_of(near, server)
    return has_seat & at_seat(reachable, seat)


def by_seat(near: Near | None, values: Array) -> Array:
    """Spread the servers' values (M,) over the seats, so that they broadcast against (R, N)."""
    if near is None:
        return values[:, None]
    return entries(values, near)


def by_server(near: Near | None, table: Array, servers: int, otherwise: Numbers = 0) -> Array:
    """Widen a table by seat, (R, ..., N), to one by server, (M, ..., N). That costs M * N."""
    if near is None:
        return table
    numbers = jnp.arange(servers).reshape(-1, *[1] * (table.ndim - 1))
    wide = jnp.full((servers, *table.shape[1:]), otherwise, table.dtype)
    for server, entry in zip(near, table, strict=True):
        wide = jnp.where(numbers == server, entry, wide)
    return wide


def nearest_servers(layout: Layout, devices: Points, before: Near | None, loops: Loops) -> Near:
    """Seat each device's nearest servers. Those that had a seat `before` keep it."""
    assert layout.index is not None and layout.seats is not None
    index = layout.index
    candidates = loops.stored(lambda: index.candidates_at(devices.on_map))
    distance = loops.stored(lambda: layout.distance(devices, candidates))
    places = jnp.arange(len(candidates), dtype=jnp.int32)[:, None]
    seats = jnp.arange(layout.seats, dtype=jnp.int32)[:, None]

    def is_nearer(place: Whole) -> Array:
        other = row(distance, place)
        return ((other < distance) | ((other == distance) & (place < places))).astype(jnp.int32)

    rank = loops.total(len(candidates), is_nearer)

    def server_of_rank(place: Whole) -> Array:
        return jnp.where(row(rank, place) == seats, row(candidates, place), 0)

    nearest = loops.total(len(candidates), server_of_rank)
    if before is None:
        return nearest
    return _in_old_seats(nearest, before, loops)


def _in_old_seats(nearest: Near, before: Near, loops: Loops) -> Near:
    """Leave the servers that stay in their seats, and give the k-th newcomer the k-th free one."""
    count = len(nearest)
    seats = jnp.arange(count, dtype=jnp.int32)[:, None]

    def turns_of_the_absent(servers: Near, among: Near) -> Array:
        """Number from 1 on those of some servers that are not among others. The rest have 0."""
        absent = 1 - loops.total(count, lambda i: (row(among, i) == servers).astype(jnp.int32))
        return absent * loops.total(count, lambda i: jnp.where(i <= seats, row(absent, i), 0))

    leaving = turns_of_the_absent(before, nearest)
    coming = turns_of_the_absent(nearest, before)
    new = loops.total(count, lambda i: jnp.where(row(coming, i) == leaving, row(nearest, i), 0))
    return jnp.where(leaving > 0, new, before)
