"""A policy of our own, not the paper's: a hard deadline, kept by expiring data by its age."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from todg_jax._arrays import larger, ratio, smaller
from todg_jax._types import IndexPerDevice, PerDevice, PerType, PerVM, Tree, Whole
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies import budget, lines, savings
from todg_jax.fluid.policies.base import Decision, Flows, Link, Observation
from todg_jax.fluid.policies.hard_deadline import HardDeadline
from todg_jax.fluid.policies.split import Split
from todg_jax.world.power import charge
from todg_jax.world.seats import Server, number_of

_PRICE_MEMORY = 100
"""The slots over which prices are averaged. A quicker price herds all devices to one VM."""
_RATE_MEMORY = 50
"""The slots over which links and service are averaged: enough to smooth out single draws."""
_RESERVE_SLOTS = 3
"""A VM takes data of any worth up to this much work, so as not to run dry."""
_LEAST_ROOM = 0.1
"""A VM never seems to have less room than this share of a slot's service. That keeps spare channels
in use when the VMs look full."""
_MARGIN_SLOTS = 0.5
"""A VM takes this much work beyond what it expects to serve in time, as it may serve more."""
_SELECTIVITY = 3
"""Data of a share s of the best worth may fill s to this power of a VM's room. So a near equal gets
most of it, and data of half the worth an eighth."""
_YIELDING = 0.8
"""A device leaves this share of an upload to one behind it in line whose turn it is at a server.
Being below 1, it lets the device that is ahead go first where their choices meet."""
_GAIN_FLOOR_DIVISOR = 100
"""A link gains at least its device's worth over this, so that spare channels stay in use."""
_RATE_BONUS = 0.5
"""The fastest link weighs this share more. Devices with little to send then spread over the
servers, where they would all pick the first."""
_HASTE_POWER = 3
"""A queue that can wait weighs its urgency to this power: little, until its data is nearly due."""
_LEAST_URGENCY = 1e-3
"""Fresh data counts as this urgent, so that the inverse of that power fits in float32."""
_TIE_BREAK = 1e-3
"""The weight of a second criterion, which should only order devices that tie on the first."""
_LEAST_RATE = 1e-30
"""A link that carries nothing counts as carrying this much, so that we can divide by it."""


class Estimates(NamedTuple):
    """What `Deadline` has learnt from the slots so far."""

    throughput: PerDevice
    """What each device has lately sent per slot."""
    rate: PerDevice
    """What its links have lately offered when it had one."""
    urgency: PerDevice
    """About the share of its time at the device that its oldest data has used."""
    place: IndexPerDevice
    """Its place in its type's line for the VMs."""
    service: PerVM
    """What each VM has lately been able to serve per slot."""
    price: PerVM
    """The recent mean of the greatest worth that each VM turned away in a slot, or 0."""
    best: PerVM
    """The greatest such worth, fading with time."""
    split: Split
    account: budget.Account | None
    """Its energy queue and savings, in a scenario with energy."""
    memory: Tree = None
    """Whatever a subclass adds."""


def _stand_in_line(seen: Observation) -> bool:
    """Tell whether the devices of a type compete for the same VMs, and so must be dealt out.

    Where each has links to only a few servers, their places in the city spread them already.
    """
    return seen.seats is None


def _uploads_before(network: Network, place: IndexPerDevice, seat: Whole) -> PerDevice:
    """Count the uploads for which each device leaves room at the server in this `seat`.

    A type's devices are dealt out to the seats in the order of their line. Each counts on the room
    that those before it leave, and mostly yields to one behind it in the same lap. So they do not
    all turn to the same VM.
    """
    extent = network.extent
    lap, own_seat = jnp.divmod(place, extent.servers)
    # A VM that tempts one device from its seat tempts the others of that lap too. So a device that
    # strays expects half of them there. A lap has no more senders than a type gets channels.
    senders = jnp.minimum(extent.devices, network.all_channels) // extent.types
    others = jnp.minimum(extent.servers, senders) - 1
    crowd = larger(others / 2, 1)
    at_other_seat = jnp.where(seat < own_seat, crowd, _YIELDING * crowd)
    return lap + jnp.where(seat == own_seat, 0, at_other_seat)


def _haste(state: Estimates, seen: Observation) -> PerDevice:
    """Tell, from 0 to 1, how much each device would lose by waiting.

    A queue that half a usual link can empty loses nothing until its data is old. The patience of
    a longer one falls with the square of its length.
    """
    patience = smaller(ratio(state.rate / 2, seen.backlog), 1) ** 2
    return 1 / (1 + patience * (1 / larger(state.urgency, _LEAST_URGENCY) ** _HASTE_POWER - 1))


class Deadline(HardDeadline):
    """No data is served later than its device's deadline.

    The deadline is split between a device and the VMs of its type, and data that outstays either
    part is dropped. To lose little that way, a VM accepts only what it can serve in time, first
    from the devices whose utility gains most from it. Channels go where that gain most exceeds the
    VM's price, for data that will find room and cannot wait.

    Args:
        deadline: The longest delay in slots, at least 3: one number, or (N,).
        delta: Slots between matchings.
        buffer: The size of every queue in Mbit, if it is limited.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.simulate(scenario, todg.Deadline(5), slots=100).delay_max.tolist()
    [5.0]
    """

    ignores_delta = allows_padding = True

    def init(self, network: Network) -> Estimates:
        zeros = jnp.zeros(network.devices)
        # Until a VM has been seen at work, it is taken to serve half of its most.
        half = network.service_max / 2
        return Estimates(
            throughput=zeros,
            rate=network.send_max,
            urgency=zeros,
            place=jnp.zeros(network.devices, jnp.int32),
            service=half,
            price=jnp.zeros_like(half),
            best=jnp.zeros_like(half),
            split=Split.first(network, self.delay_bounds(network)),
            account=budget.first_account(network),
        )

    def _sendable(self, state: Estimates, seen: Observation, rate: PerDevice) -> PerDevice:
        """Return what each device holds, and can carry and pay for over a link of this rate."""
        if state.account is not None:
            rate = rate * savings.airtime(seen.network, state.account.saved)
        return smaller(rate, seen.backlog)

    def _max_wait(self, state: Estimates, network: Network) -> PerDevice:
        return self.deadline - 1 - network.per_device(state.split.promised)

    def _worth(self, state: Estimates, network: Network) -> PerDevice:
        return network.utility.slope(state.throughput)

    def _needed(self, state: Estimates, seen: Observation) -> PerType:
        """Count the slots that each type's fullest VM needs to serve its backlog."""
        return ratio(seen.server_backlog, state.service).max(0)

    def _room(
        self, state: Estimates, seen: Observation, at_vm: Callable[[PerVM], PerDevice]
    ) -> PerDevice:
        """Return what each device's VM can take now and serve in time.

        Data worth less than what the VM has lately turned away may fill only part of it.
        """
        worth = self._worth(state, seen.network)
        kept = at_vm(larger(seen.server_backlog - state.service, 0))
        wait = seen.network.per_device(state.split.vm_wait)
        share = worth / larger(worth, at_vm(state.best))
        slots = larger(wait * share**_SELECTIVITY, smaller(wait, _RESERVE_SLOTS))
        target = at_vm(state.service) * (slots + _MARGIN_SLOTS)
        if self.buffer is not None:
            target = smaller(target, self.buffer)
        # The maximum comes first, or the product would be fused with the difference in arrays of
        # some sizes only, and round in two ways.
        return larger(target, kept) - kept

    def weight(
        self, state: Estimates, seen: Observation, server: Server, rate: PerDevice
    ) -> PerDevice:
        network = seen.network

        def at_vm(values: PerVM) -> PerDevice:
            return seen.at_vm(values, server)

        room = self._room(state, seen, at_vm)
        if _stand_in_line(seen):
            seat = (number_of(server) + seen.slot) % network.extent.servers
            room -= _uploads_before(network, state.place, seat) * smaller(seen.backlog, state.rate)
        room = larger(room, _LEAST_ROOM * at_vm(state.service))

        worth = self._worth(state, network)
        gain = larger(worth - at_vm(state.price), worth / _GAIN_FLOOR_DIVISOR)
        if state.account is not None:
            cost = charge(budget.watt_price(network, state.account), network.power.transmit)
            gain = larger(gain - cost / larger(rate, _LEAST_RATE), 0)
        bonus = 1 + rate * (_RATE_BONUS / larger(network.capacity_max, _LEAST_RATE))
        haste = _haste(state, seen)
        return gain * haste * bonus * smaller(self._sendable(state, seen, rate), room)

    def decide(self, state: Estimates, seen: Observation, link: Link) -> Decision:
        network = seen.network
        worth = self._worth(state, network)
        vm = network.vm_of(link.server)
        # A linear utility ties all worths, and then the device that has sent least goes first.
        merit = worth * (1 - _TIE_BREAK * ratio(state.throughput, state.throughput.max()))
        sendable = self._sendable(state, seen, link.rate)
        vms = state.price.size
        ahead = lines.total_ahead(merit, vm, sendable, vms, network.channels, network.loops)
        decision = Decision(
            send=self._room(state, seen, lambda values: values.ravel()[vm]) - ahead,
            max_wait=self._max_wait(state, network),
            server_max_wait=jnp.broadcast_to(state.split.vm_wait, state.price.shape),
        )
        if state.account is None:
            return decision
        if network.computes:
            local = network.power.best_local(worth, budget.watt_price(network, state.account))
            decision = decision._replace(local=local)
        return savings.limited(state.account.saved, network, link, decision)

    def update(
        self, state: Estimates, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Estimates:
        network = seen.network
        was_cut = flows.sent < self._sendable(state, seen, link.rate)
        turned_away = jnp.where(was_cut, self._worth(state, network), 0)
        price = network.per_vm(link.server, turned_away, greatest=True)
        moved = flows.sent + flows.local
        throughput = state.throughput + (moved - state.throughput) / self.deadline
        rate = state.rate + jnp.where(link.rate > 0, link.rate - state.rate, 0) / _RATE_MEMORY

        # Ages are not tracked. Sending a share of a queue makes the rest that much younger.
        unsent = ratio(seen.backlog - moved, seen.backlog)
        urgency = smaller(state.urgency * unsent + 1 / self._max_wait(state, network), 1)
        place = state.place
        if _stand_in_line(seen):
            backlog = seen.backlog - moved - flows.dropped + seen.arrivals
            next_upload = smaller(backlog, rate) + _TIE_BREAK * backlog
            merit = network.utility.slope(throughput) * urgency * next_upload
            kind = jnp.asarray(network.extent.device_type)
            place = lines.places(merit, kind, network.types, network.loops)
        return Estimates(
            throughput=throughput,
            rate=rate,
            urgency=urgency,
            place=place,
            service=state.service + (flows.service - state.service) / _RATE_MEMORY,
            price=state.price + (price - state.price) / _PRICE_MEMORY,
            best=larger(price, state.best * (1 - 1 / _PRICE_MEMORY)),
            split=state.split.following(seen.slot, self._needed(state, seen)),
            account=budget.next_account(network, state.account, flows),
        )
