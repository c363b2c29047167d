"""The protocol between the engine and a policy for whole tasks."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import ratio
from todg_jax._types import IndexPerDevice, PerDevice, Tree
from todg_jax.core.policy import BasePolicy
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.scenario import HANDOVERS, Network

FORWARD = HANDOVERS.index("forward")
"""At a handover: finish the task where it is, and send its result over the backhaul."""
MIGRATE = HANDOVERS.index("migrate")
"""At a handover: send the task's input after its device, and go on there."""
DROP = HANDOVERS.index("drop")
"""At a handover: give the task up."""


class Stranded(NamedTuple):
    """Tasks at a server that their device has just left. Each field is (rows, N)."""

    server: Array
    """The server that holds the task, counted from 0."""
    size: Array
    cycles: Array
    """The millions of cycles that it still needs."""
    result: Array
    deadline: Array
    """The slots that it has left, this one included."""


class Outcome(NamedTuple):
    """What became of each device's tasks in one slot. Each field is (N,)."""

    finished: PerDevice
    """The number of tasks that ended in time."""
    dropped: PerDevice
    delay_sum: PerDevice
    """The sum of the finished tasks' delays, in slots."""
    joules: PerDevice
    """What the device spent."""


class Policy(BasePolicy):
    """A rule for where whole tasks run. Subclass this, and override at least `place`.

    A subclass is a frozen dataclass and a pytree, whose fields are its parameters. Fields annotated
    `int`, `bool` or `str` are static; numbers and arrays can be swept, trained and differentiated.
    All methods are traced, so they use `jax.numpy`.

    >>> import jax.numpy as jnp
    >>> import todg_jax as todg
    >>> class SmallStaysHome(todg.tasks.Policy):
    ...     limit: float = 3.0
    ...     def place(self, state, seen):
    ...         server = 1 + jnp.arange(seen.network.devices) % seen.network.servers
    ...         return jnp.where(seen.size < self.limit, 0, server)
    >>> result = todg.simulate(todg.scenario("qeco"), SmallStaysHome(), slots=100)
    >>> bool(result.success_rate[0] > 0.8)
    True
    """

    def init(self, network: Network) -> Tree:
        """Return the policy's own state before slot 0: any pytree of arrays."""
        return None

    def place(self, state: Tree, seen: Observation) -> IndexPerDevice:
        """Choose where each device's new task runs, as whole numbers (N,).

        0 is the device, 1 to M are the servers, and M + 1 is the cloud. The entry of a device that
        has no new task is ignored.
        """
        raise ValueError(f"{type(self).__name__} must define place(state, seen)")

    def weight(self, state: Tree, seen: Observation, left: PerDevice, rate: PerDevice) -> PerDevice:
        """Weigh a channel that gives each device `rate`, when its upload has `left` Mbit to go.

        Channels go to the devices that make the total weight greatest. By default the weight is the
        share of the upload that the channel would carry in this slot.
        """
        return jnp.minimum(ratio(rate, left), 1)

    def on_handover(self, state: Tree, seen: Observation, tasks: Stranded) -> Array | int | None:
        """Choose `FORWARD`, `MIGRATE` or `DROP` for each task. None leaves it to the scenario."""
        return None

    def update(
        self, state: Tree, seen: Observation, place: IndexPerDevice, outcome: Outcome
    ) -> Tree:
        """Return the policy's state for the next slot."""
        return state
