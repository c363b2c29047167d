"""The protocol between the engine and a policy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import row
from todg_jax._checks import amount, shaped
from todg_jax._node import Node
from todg_jax._types import IndexPerDevice, Numbers, PerDevice, PerVM, Range, Reach, Tree, Whole
from todg_jax.core.policy import BasePolicy
from todg_jax.fluid.network import Network
from todg_jax.world.noise import Noise


class Observation(Node):
    """What is known at the start of a slot."""

    network: Network
    slot: Whole
    backlog: PerDevice
    """Q at each device."""
    server_backlog: PerVM
    """Q at each VM."""
    arrivals: PerDevice
    """What will join each device's queue at the end of this slot."""
    reachable: Reach
    """Whether each server is up and in range of each device."""
    noise: Noise

    def backlog_at(self, server: Whole | int) -> PerDevice:
        """For each device, the backlog of its type's VM on one server, (N,)."""
        return self.network.per_device(row(self.server_backlog, server))

    def uniform(self, shape: tuple[int, ...], draw: int = 0) -> Array:
        """Random numbers in [0, 1), new in each slot and for each `draw`."""
        return self.noise.uniform(shape, draw)


class Link(NamedTuple):
    """What each device was given in this slot."""

    channel: IndexPerDevice
    """Or -1."""
    server: IndexPerDevice
    """Or -1 when the device idles."""
    rate: PerDevice
    """The offer s = min(xi, c), or 0."""


class Decision(NamedTuple):
    """A policy's wishes for one slot. The engine cuts them to what is physically possible."""

    send: Numbers | None = None
    """The most that each device sends; by default its link's rate."""
    drop: Numbers = 0.0
    """What each device drops from the head of its queue, after sending."""
    server_drop: Numbers = 0.0
    """What each VM drops from the head of its queue, after serving."""
    admit: Numbers | None = None
    """The most of its arrivals that each device keeps; the rest is dropped."""
    max_wait: Numbers | None = None
    """Data not sent within this many slots of its arrival is dropped."""
    server_max_wait: Numbers | None = None
    """Data not served within this many slots of being sent is dropped."""
    local: Numbers | None = None
    """What each device computes itself, after sending and before dropping."""


class Flows(NamedTuple):
    """What really moved in one slot."""

    sent: PerDevice
    dropped: PerDevice
    service: PerVM
    """u, what each VM could have served."""
    served: PerVM
    server_dropped: PerVM
    local: PerDevice
    """What each device computed itself."""
    power: PerDevice
    """The watts that it drew, on average over the slot."""


def checked_buffer(buffer: Numbers) -> Numbers:
    """A queue size in Mbit."""
    shaped("buffer", buffer)
    return amount("buffer", buffer, positive=True)


class Policy(BasePolicy):
    """Subclass this, declare parameters as fields, and override at least `weight`.

    A subclass is a frozen dataclass and a pytree. Fields annotated `int`, `bool` or `str` are
    static, as are functions and tuples of sizes. Numbers, arrays and pytrees of those can be swept
    without recompiling, and differentiated. Two field names have a meaning to the engine:
    `delta: int`, the slots between matchings, and `buffer`, the size of every queue, past which
    data is dropped. All methods are traced, so they use `jax.numpy`.
    """

    def init(self, network: Network) -> Tree:
        """The policy's own state before slot 0: any pytree of arrays."""
        return None

    def weight(self, state: Tree, seen: Observation, server: Whole, rate: PerDevice) -> PerDevice:
        """The worth to each device, (N,), of sending to one `server` at `rate` (N,).

        A device picks its server of greatest weight, and idles if none is above 0. Channels go to
        the devices that make the total weight greatest.
        """
        raise ValueError(f"{type(self).__name__} must define weight(state, seen, server, rate)")

    def channels(self, state: Tree, seen: Observation) -> IndexPerDevice | None:
        """Each device's channel or -1, (N,), for a policy that does without the matcher."""
        return None

    def decide(self, state: Tree, seen: Observation, link: Link) -> Decision:
        """How much to send and to drop. By default, send all and drop nothing."""
        return Decision()

    def update(
        self, state: Tree, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Tree:
        """The policy's state for the next slot."""
        return state

    def delay_bounds(self, network: Network) -> PerDevice:
        """The delay in slots that each device is guaranteed, (N,). By default there is none."""
        return jnp.full(network.devices, jnp.inf)

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        """What is known of some fields, for choosing the steps of their slopes."""
        return {"buffer": Range()}
