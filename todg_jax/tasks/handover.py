"""Which server a device talks to, and what becomes of its tasks when that changes."""

import jax.numpy as jnp
from jax import Array

from todg_jax._arrays import select
from todg_jax._checks import shaped
from todg_jax._types import FlagPerDevice, IndexPerDevice, Tree
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.base import DROP, FORWARD, MIGRATE, Policy, Stranded
from todg_jax.tasks.route import Stage, Tasks, beginning
from todg_jax.tasks.scenario import HANDOVERS, TaskScenario
from todg_jax.world.draws import Draws
from todg_jax.world.seats import seated


def access_servers(scenario: TaskScenario, draws: Draws) -> IndexPerDevice:
    """Return each device's nearest server, or without positions server (device mod M)."""
    if draws.distance is None:
        return jnp.arange(scenario.devices, dtype=jnp.int32) % scenario.servers
    return seated(draws.near, draws.distance[:, 0].argmin(0).astype(jnp.int32))


def hand_over(
    scenario: TaskScenario,
    policy: Policy,
    state: Tree,
    seen: Observation,
    table: Tasks,
    moved: FlagPerDevice,
) -> tuple[Tasks, Array, Array]:
    """Deal with the tasks that are at a server while their device has `moved` to another.

    Returns the table, and for each of its entries whether the task migrates, and whether the
    policy's choice for it was no known one.
    """
    at_server = (table.stage == Stage.COMPUTE) & (table.ready <= seen.slot)
    at_server &= (table.host >= 0) & (table.host < scenario.servers)
    stranded = at_server & moved & (table.host != seen.access)
    remaining = table.left + table.rounding
    tasks = Stranded(
        server=jnp.clip(table.host, 0, scenario.servers - 1),
        size=table.size,
        cycles=remaining,
        result=table.result,
        deadline=table.expires + 1 - seen.slot,
    )
    choice = policy.on_handover(state, seen, tasks)
    if choice is None:
        choice = HANDOVERS.index(scenario.on_handover)
    shaped("the choice of on_handover", choice, stranded.shape, moved.shape)
    choice = jnp.where(stranded, choice, FORWARD)

    leaving = table._replace(host=seen.access, cycles=remaining)
    leaving = beginning(leaving, Stage.OUTBOUND, table.size, scenario.servers + table.host)
    migrates = choice == MIGRATE
    table = select(migrates, leaving, table)
    table = table._replace(stage=jnp.where(choice == DROP, Stage.LOST, table.stage))
    return table, migrates, (choice != FORWARD) & (choice != DROP) & ~migrates
