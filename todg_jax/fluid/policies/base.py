"""The protocol between the engine and a policy."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from todg_jax._arrays import entries, row, smaller
from todg_jax._checks import amount, shaped
from todg_jax._node import Node
from todg_jax._types import (
    FlagPerDevice,
    IndexPerDevice,
    Near,
    Numbers,
    PerDevice,
    PerVM,
    Range,
    Reach,
    ReachBySeat,
    Tree,
    Whole,
)
from todg_jax.core.policy import BasePolicy
from todg_jax.fluid.network import Network
from todg_jax.world.noise import Noise
from todg_jax.world.seats import EachServer, Server, number_of


class Seats(NamedTuple):
    """The R servers that each device has links to, if those are not all. Each field is (R, N)."""

    near: Near
    reachable: ReachBySeat
    distance: Float[Array, "R N"]


class Observation(Node):
    """What a policy knows at the start of a slot. Its methods get this as `seen`.

    Amounts are in Mbit. There are N devices, M servers and K types of task, and each server has a
    virtual machine (VM) for each type.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> seen = todg.reset(scenario).seen
    >>> seen.backlog.shape, seen.server_backlog.shape
    ((9,), (2, 3))
    """

    network: Network
    slot: Whole
    backlog: PerDevice
    """What waits at each device, (N,). It is the paper's Q."""
    server_backlog: PerVM
    """What waits at each VM, (M, K)."""
    arrivals: PerDevice
    """What will join each device's queue at the end of this slot, (N,)."""
    reachable: Reach
    """Whether each server is up and in range of each device, (M, N)."""
    noise: Noise
    distance: Float[Array, "M N"] | None = None
    """The metres from each server to each device, (M, N), if the scenario has positions."""
    seats: Seats | None = None

    def backlog_at(self, server: Server) -> PerDevice:
        """Return for each device the backlog of its type's VM on a server, (N,)."""
        return self.network.at_vm(self.server_backlog, server)

    def at_vm(self, values: PerVM, server: Server) -> PerDevice:
        """Return for each device the value, of some (M, K), at its type's VM on a server, (N,)."""
        return self.network.at_vm(values, server)

    def distance_to(self, server: Server) -> PerDevice:
        """Return the metres from each device to a server, (N,)."""
        if self.distance is None:
            raise ValueError("distance_to needs a scenario with positions")
        if isinstance(server, EachServer) and self.seats is not None:
            return row(self.seats.distance, server.seat)
        return row(self.distance, number_of(server))

    def reaches(self, server: Server) -> FlagPerDevice:
        """Tell whether a server is up and in range of each device, (N,)."""
        if isinstance(server, EachServer) and self.seats is not None:
            return row(self.seats.reachable, server.seat)
        return row(self.reachable, number_of(server))

    def least_in_reach(self, values: PerVM, otherwise: Numbers) -> PerDevice:
        """Return the least value at each device's VMs. One out of reach counts as `otherwise`."""
        if self.seats is None:
            return jnp.where(self.reachable, self.network.per_device(values), otherwise).min(0)
        near, reachable, _ = self.seats
        table = entries(jnp.ravel(values), self.network.vm_of(near))
        return functools.reduce(smaller, jnp.where(reachable, table, otherwise))

    def uniform(self, shape: tuple[int, ...], draw: int = 0) -> Array:
        """Return random numbers in [0, 1), new in each slot and for each `draw`."""
        return self.noise.uniform(shape, draw)


class Link(NamedTuple):
    """What each device was given in this slot. `decide` and `update` get it; each field is (N,).

    >>> import todg_jax as todg
    >>> class HalfSpeed(todg.TODG):
    ...     def decide(self, state, seen, link: todg.Link):
    ...         return super().decide(state, seen, link)._replace(send=link.rate / 2)
    """

    channel: IndexPerDevice
    """The device's channel, or -1 if it has none. With stations, it is one of its server's."""
    server: IndexPerDevice
    """The server that it sends to, or -1 if it idles."""
    rate: PerDevice
    """The Mbit that its link can carry, or 0 if it idles. It is the paper's min(xi, c)."""


class Decision(NamedTuple):
    """A policy's wishes for one slot. The engine cuts them to what is physically possible.

    Amounts are in Mbit and waits in slots. A field is one number for all, or has one for each
    device, (N,). Those that start with `server` have one for each VM, (M, K).

    >>> import todg_jax as todg
    >>> impatient = todg.Decision(max_wait=5, server_max_wait=4)
    >>> impatient.drop  # Nothing is dropped but what is too old.
    0.0
    """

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
    """The Mbit that really moved in one slot, at each device, (N,), and at each VM, (M, K).

    A policy's `update` gets this, and a measure finds it in `slot.flows`.

    >>> import todg_jax as todg
    >>> class Unused(todg.Measure):
    ...     def sample(self, slot):
    ...         return (slot.flows.service - slot.flows.served).sum()
    """

    sent: PerDevice
    dropped: PerDevice
    """What each device dropped from its queue, or refused on arrival."""
    service: PerVM
    """What each VM could have served. It is the paper's u."""
    served: PerVM
    server_dropped: PerVM
    local: PerDevice
    """What each device computed itself."""
    power: PerDevice
    """The watts that it drew, on average over the slot."""


def checked_buffer(buffer: Numbers) -> Numbers:
    """Check the size of a queue, in Mbit."""
    shaped("buffer", buffer)
    return amount("buffer", buffer, positive=True)


class Policy(BasePolicy):
    """A rule for the fluid model. Subclass this, and override at least `weight`.

    A subclass is a frozen dataclass and a pytree, whose fields are its parameters. Fields annotated
    `int`, `bool` or `str` are static, as are functions and tuples of sizes. Numbers, arrays and
    pytrees of those can be swept without recompiling, and differentiated. Two field names have a
    meaning to the engine: `delta: int`, the slots between matchings, and `buffer`, the size of
    every queue, past which data is dropped. All methods are traced, so they use `jax.numpy`.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> class Impatient(todg.Policy):
    ...     patience: float = 2.0
    ...     def weight(self, state, seen, server, rate):
    ...         return seen.backlog * rate
    ...     def decide(self, state, seen, link):
    ...         return todg.Decision(max_wait=self.patience, server_max_wait=self.patience)
    >>> todg.simulate(scenario, Impatient(), slots=100).delay_max.tolist()
    [5.0]
    """

    def init(self, network: Network) -> Tree:
        """Return the policy's own state before slot 0: any pytree of arrays."""
        return None

    def weight(self, state: Tree, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        """Return the worth to each device, (N,), of sending to one `server` at `rate` (N,).

        A device picks its server of greatest weight, and idles if none is above 0. Channels go to
        the devices that make the total weight greatest.

        Pass `server` to `seen.backlog_at`, `seen.at_vm`, `seen.distance_to` or `seen.reaches`. It
        can also be used as a number, but in a city the weight is then found for every server, and
        not only for each device's nearest.
        """
        raise ValueError(f"{type(self).__name__} must define weight(state, seen, server, rate)")

    def channels(self, state: Tree, seen: Observation) -> IndexPerDevice | None:
        """Return each device's channel or -1, (N,), for a policy that does without the matcher.

        With stations, a device claims that channel at the server that it weighs highest.
        """
        return None

    def decide(self, state: Tree, seen: Observation, link: Link) -> Decision:
        """Choose how much to send and to drop. By default, send all and drop nothing."""
        return Decision()

    def update(
        self, state: Tree, seen: Observation, link: Link, decision: Decision, flows: Flows
    ) -> Tree:
        """Return the policy's state for the next slot."""
        return state

    def delay_bounds(self, network: Network) -> PerDevice:
        """Return the delay in slots that each device is guaranteed, (N,); by default, none."""
        return jnp.full(network.devices, jnp.inf)

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        """Say what is known of some fields, for choosing the steps of their slopes."""
        return {"buffer": Range()}
