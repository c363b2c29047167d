"""An SCA-style baseline, after the abstract of Fang et al. (2016)."""

import jax.numpy as jnp

from todg_jax._checks import amount, shaped
from todg_jax._types import IndexPerDevice, Numbers, PerDevice, Range
from todg_jax.fluid.network import Network
from todg_jax.fluid.policies.base import Decision, Link, Observation, Policy, checked_buffer
from todg_jax.fluid.policies.baseline import least_loaded, random_channels
from todg_jax.world.seats import Server


class SCA(Policy):
    """Lyapunov admission control and dispatch by backlog, with no delay queues.

    A device admits the x <= a that maximises epsilon * g(x) - Q * x. The devices whose backlog
    most exceeds that of their least loaded VM send to it, over random channels.

    Args:
        epsilon: The weight of utility against backlog.
        buffer: The size of every queue in Mbit. What does not fit is dropped.

    >>> import todg_jax as todg
    >>> scenario = todg.scenario("paper", devices=9, channels=4, servers=2)
    >>> todg.simulate(scenario, todg.SCA(epsilon=0.0), slots=100).served.tolist()  # Admit nothing.
    [0.0]
    """

    allows_padding = True

    epsilon: Numbers = 50.0
    buffer: Numbers = 60.0

    def __post_init__(self) -> None:
        shaped("epsilon", self.epsilon)
        self._set(epsilon=amount("epsilon", self.epsilon), buffer=checked_buffer(self.buffer))

    def parameter_ranges(self, network: Network) -> dict[str, Range]:
        return {"epsilon": Range(network.unit / network.utility.beta), "buffer": Range()}

    def channels(self, state: None, seen: Observation) -> IndexPerDevice:
        excess = seen.backlog - seen.least_in_reach(seen.server_backlog, jnp.inf)
        return random_channels(seen, jnp.where(excess > 0, excess, -jnp.inf))

    def weight(self, state: None, seen: Observation, server: Server, rate: PerDevice) -> PerDevice:
        return least_loaded(seen, server)

    def decide(self, state: None, seen: Observation, link: Link) -> Decision:
        admit = seen.network.utility.demand(self.epsilon, seen.backlog, seen.arrivals)
        return Decision(admit=admit)
