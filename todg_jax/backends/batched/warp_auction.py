"""The auction as one kernel, from one NVIDIA Warp source for CUDA and the CPU.

It bids by the rule of `matching.auction`, one bid at a time. Each run has a team of 32 threads,
which is one warp of a GPU. The team shares the search for a bidder's two best items. No run waits
for another's price war, and the host is never asked whether to go on.

Devices and then channels are numbered in one row of *parties*, so that one rule serves both sides.
The *books* hold each party's partner and price. Every thread of a team writes every change to
them, with the same values. So no thread depends on another's progress, and a bid needs no
barrier but the one at which the team pools its offers.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import warp as wp
from jax import Array

from todg_jax._types import Weights
from todg_jax.backends.batched import TEAM
from todg_jax.matching.auction import TOLERANCE, bid_budget
from todg_jax.matching.result import Matching

# An offer is a vector of four reals, which a warp can pass between its threads' registers. It holds
# the best value, the second best, the best item, and the party that holds that item.
_BEST = 0
_SECOND = 1
_ITEM = 2
_HOLDER = 3

wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)


@functools.cache
def kernel_for(precision: str) -> wp.Kernel:
    """Return the kernel for "float32" or "float64". It serves networks of every size."""
    real: Any = getattr(wp, precision)
    offer_type: Any = wp.types.vector(4, real)
    markup = real(1 + TOLERANCE)

    @wp.func
    def better(a: offer_type, b: offer_type) -> offer_type:
        """Merge two offers. The lower item wins a tie, so the order of merging has no say."""
        # `and` and `or` would compile to branches, at which the team's threads part.
        a_wins = wp.where(a[_BEST] == b[_BEST], a[_ITEM] < b[_ITEM], a[_BEST] > b[_BEST])
        winner = wp.where(a_wins, a, b)
        second = wp.max(wp.min(a[_BEST], b[_BEST]), wp.max(a[_SECOND], b[_SECOND]))
        return offer_type(winner[_BEST], second, winner[_ITEM], winner[_HOLDER])

    @wp.func
    def weight_of(weights: wp.array2d[real], bidder: int, item: int) -> real:
        """Look up a pair of parties, of which the device is the lower."""
        return weights[wp.min(bidder, item), wp.max(bidder, item) - weights.shape[0]]

    @wp.func
    def bid(
        weights: wp.array2d[real],
        partner: wp.array[wp.int32],
        price: wp.array[real],
        bidder: int,
        member: int,
    ) -> int:
        """Make one bid as a team, and return the party that is outbid, or -1."""
        devices = weights.shape[0]
        first = wp.where(bidder < devices, devices, 0)
        end = wp.where(bidder < devices, devices + weights.shape[1], devices)

        # To stay unmatched is worth 0, and wins a tie.
        mine = offer_type(real(0.0), real(0.0), real(-1.0), real(-1.0))
        for item in range(first + member, end, wp.block_dim()):
            value = weight_of(weights, bidder, item) - price[item]
            mine = better(mine, offer_type(value, real(0.0), real(item), real(partner[item])))

        # This is the barrier. Past it a faster thread may be changing the books already, which is
        # why the item's holder has been read before, and travels in the offer.
        offer = wp.tile_reduce(better, wp.tile(mine, preserve_type=True))[0]  # type: ignore[index]
        choice = int(offer[_ITEM])
        partner[bidder] = choice
        price[bidder] = offer[_SECOND]
        if choice >= 0:
            partner[choice] = bidder
            price[choice] = weight_of(weights, bidder, choice) * markup - offer[_SECOND]
        return int(offer[_HOLDER])

    @wp.kernel(module="unique", enable_backward=False, grid_stride=False)
    def auction(
        weights: wp.array3d[real],  # (runs, devices, channels)
        best_weight: wp.array2d[real],  # (runs, devices)
        reserve: wp.array[real],
        budget: int,
        partner: wp.array2d[wp.int32],  # (runs, parties)
        price: wp.array2d[real],
        bids: wp.array2d[wp.int32],  # (runs, 2): by devices, and by channels
    ) -> None:
        run, member = wp.tid()  # type: ignore[misc]
        if member >= wp.block_dim():
            return  # A CPU's blocks have one thread by default, and that one does all the work.
        devices = weights.shape[1]
        parties = devices + weights.shape[2]

        # The team shares the opening of the books. The sum is only there to make all wait for it.
        for party in range(member, parties, wp.block_dim()):
            partner[run, party] = -1
            price[run, party] = wp.where(party < devices, real(0.0), reserve[run])
        made = int(wp.tile_sum(wp.tile(0))[0])  # type: ignore[index]

        # Each device that can pay the reserve joins, and bids go on until no one is outbid.
        for device in range(devices):
            bidder = int(wp.where(best_weight[run, device] > reserve[run], device, -1))
            while bidder >= 0 and made < budget:
                bidder = bid(weights[run], partner[run], price[run], bidder, member)
                made += 1
        by_devices = int(made)

        # Then each channel that the reserve has left unsold bids for devices.
        for channel in range(devices, parties):
            unsold = partner[run, channel] < 0 and price[run, channel] > real(0.0)
            bidder = int(wp.where(unsold, channel, -1))
            while bidder >= 0 and made < budget:
                bidder = bid(weights[run], partner[run], price[run], bidder, member)
                made += 1
        bids[run, 0] = by_devices
        bids[run, 1] = made - by_devices

    return auction


def load_on(device: jax.Device, precision: str) -> None:
    """Compile the kernel for a device and load it, or raise an error that says why not."""
    if device.platform != "cpu":
        wp.init()
        driver = wp.get_cuda_driver_version()
        toolkit = wp.get_cuda_toolkit_version()
        if driver and toolkit and driver[0] < toolkit[0]:
            raise RuntimeError(
                f"this build of Warp needs a driver for CUDA {toolkit[0]}, and yours is for CUDA "
                f"{driver[0]}; update the driver, or install Warp's build for CUDA {driver[0]}"
            )
    wp.load_module(kernel_for(precision).module, wp.device_from_jax(device), block_dim=TEAM)


@functools.cache
def _call(precision: str) -> Callable[..., tuple[Array, ...]]:
    # A module cannot safely be loaded while XLA records a command buffer. Warp could preload it on
    # all devices, but one card that cannot take it would then stop the others. So `load_on` does.
    never = wp.JaxModulePreloadMode.NONE
    return wp.jax_kernel(kernel_for(precision), 3, block_dim=TEAM, module_preload_mode=never)


def _reserve(best_weight: Array, channels: int) -> Array:
    """Return each run's opening price: just below the best weight of the first device to lose.

    The more channels there are, the closer together their final prices lie, and the less room the
    price needs. With 200 channels that takes a third of the bids that a fixed share of 0.98 does.
    """
    runs, devices = best_weight.shape
    if devices <= channels:
        return jnp.zeros(runs, best_weight.dtype)
    return (1 - 1 / channels) * jnp.sort(best_weight)[:, -channels - 1]


def launch(weights: Array) -> tuple[Array, Array]:
    """Hold an auction for each of some weights (runs, channels, devices).

    Returns each device's channel, which is negative for none, and the bids that each side made.
    """
    runs, channels, devices = weights.shape
    best_weight = weights.max(1)
    books = runs, devices + channels
    partner, _, bids = _call(weights.dtype.name)(
        # Most bids are by devices, and a team then reads adjacent numbers.
        weights.swapaxes(1, 2),
        best_weight,
        _reserve(best_weight, channels),
        bid_budget(devices, channels),
        launch_dims=(runs, TEAM),
        output_dims={"partner": books, "price": books, "bids": (runs, 2)},
    )
    return partner[:, :devices] - devices, bids


@jax.custom_batching.custom_vmap
def _solve(weights: Array) -> tuple[Array, Array]:
    return launch(weights)


@_solve.def_vmap
def _solve_more(size: int, batched: list[bool], weights: Array) -> tuple[tuple, tuple]:
    """Put all the auctions into one launch, however many `vmap`s are in force."""
    outputs = _solve(jax.lax.collapse(weights, 0, 2))
    return tuple(x.reshape(size, -1, *x.shape[1:]) for x in outputs), (True, True)


def kernel_auction(weights: Weights) -> Matching:
    """Match non-negative weights."""
    channels, devices = weights.shape
    (channel,), (bids,) = _solve(weights[None])
    converged = bids.sum() < bid_budget(devices, channels)
    return Matching.of(jnp.where(converged & (channel >= 0), channel, -1), converged)
