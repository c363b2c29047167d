"""Serving the whole table, and ending the tasks that are done or too late."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._types import IndexPerDevice, PerDevice, Tree, Whole
from todg_jax.tasks import service
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.base import Outcome
from todg_jax.tasks.route import Stage, Tasks
from todg_jax.tasks.scenario import Network
from todg_jax.tasks.service import Effort, Heads, Offers
from todg_jax.tasks.setting import Setting
from todg_jax.tasks.tables import one_hot

# The fates of an entry of the table. Those of a drop at each of `drop_places` follow these.
_ABSENT = 0
_GOES_ON = 1
_FINISHED = 2


class Counted(NamedTuple):
    """What the tasks that arrived after the warm-up came to in one slot, for each device."""

    ends: list[Array]
    """The number that finished, and then the number dropped at each of `drop_places`."""
    delay_sum: PerDevice
    effort: Effort


class Fates(NamedTuple):
    """For each entry of the table, what became of its task in one slot."""

    delay: Array
    """It is 0 for a task that goes on, and the deadline for one that was dropped."""
    dropped: Array
    rows: Whole
    """Only so many rows of the table held any task."""


class Served(NamedTuple):
    """The table after a slot, and what became of its tasks."""

    table: Tasks
    rows: Whole
    """Only so many of its rows hold any task."""
    free_row: IndexPerDevice
    """Each device's first row without a task. It is past the table if there is none."""
    fates: Fates
    outcome: Outcome
    alive: PerDevice
    counted: Counted
    delay_max: PerDevice


def _fate(network: Network, task: Tasks, now: Whole) -> Array:
    """Return the fate of each task after it has been served."""
    dropped = _FINISHED + 1 + service.whereabouts(network, task, now)
    fate = jnp.where((now >= task.expires) | (task.stage == Stage.LOST), dropped, _GOES_ON)
    # A listed task may have expired before it entered.
    finished = (task.stage == Stage.DONE) & (now <= task.expires)
    if network.backhaul is not None:
        finished &= task.ready <= now + 1
    fate = jnp.where(finished, _FINISHED, fate)
    return jnp.where((task.stage == Stage.FREE) | (task.stage == Stage.LINGERING), _ABSENT, fate)


def _settle(setting: Setting, before: Tasks, task: Tasks, now: Whole) -> tuple[Tasks, Array]:
    """Return a row of served tasks without those that have ended, and the fate of each."""
    # Each of these is read by several loops, and XLA would compute it again in every one.
    stored = setting.network.loops.stored
    reached = stored(lambda: task.stage)
    fate = stored(lambda: _fate(setting.network, task._replace(stage=reached), now))
    stage = jnp.where(fate == _GOES_ON, reached, Stage.FREE)
    if setting.scenario.late_sharer:
        uploaded = (before.stage == Stage.UPLINK) & (reached == Stage.COMPUTE)
        stage = jnp.where((fate > _FINISHED) & uploaded, Stage.LINGERING, stage)
    return task._replace(stage=stored(lambda: stage)), fate


def _counted(setting: Setting, task: Tasks, fate: Array, delay: Array, effort: Effort) -> Counted:
    counts = task.born >= setting.warmup
    kinds = 1 + len(service.drop_places(setting.network))
    return Counted(
        ends=one_hot(jnp.where(counts, fate - _FINISHED, -1), kinds),
        delay_sum=jnp.where(counts, delay, 0),
        effort=jax.tree.map(lambda spent: jnp.where(counts, spent, 0), effort),
    )


def serve_all(
    setting: Setting, seen: Observation, table: Tasks, rows: Whole, heads: Heads, offers: Offers
) -> Served:
    """Serve every queue at once, in so many rows of the table, and end the tasks that are over."""
    network = setting.network
    now = seen.slot
    length = len(table.stage)

    def visit(entry: tuple[Whole, Tasks, Array, Tree]) -> tuple[Tree, Tree, Tree]:
        row, before, queue, _ = entry
        task, effort = service.serve(
            setting.scenario, network, offers, before, queue, seen.access, now
        )
        task, fate = _settle(setting, before, task, now)
        finished = fate == _FINISHED
        dropped = fate > _FINISHED
        delay = jnp.where(finished, now + 1 - task.born, 0)
        ending = jnp.where(dropped, task.expires + 1 - task.born, delay), dropped

        outcome = Outcome(
            finished.astype(float), dropped.astype(float), delay.astype(float), effort.joules
        )
        counted = _counted(setting, task, fate, outcome.delay_sum, effort)
        sums = outcome, (fate == _GOES_ON).astype(float), counted
        # Only maxima can be taken, so the first free row is found as the most room after it.
        free = task.stage == Stage.FREE
        maxima = counted.delay_sum, jnp.where(free, 0, row + 1), jnp.where(free, length - row, 0)
        return (row, task, queue, ending), sums, maxima

    no_endings = jnp.zeros_like(table.stage), jnp.zeros(table.stage.shape, bool)
    start = lax.iota(jnp.int32, length), table, heads.queue, no_endings
    (_, table, _, (delay, dropped)), sums, maxima = network.loops.over_rows(visit, start, rows)
    outcome, alive, counted = sums
    delay_max, rows_used, room = maxima
    return Served(
        table=table,
        rows=network.loops.largest(rows_used),
        free_row=jnp.where(room > 0, length - room, rows),
        fates=Fates(delay, dropped, rows),
        outcome=outcome,
        alive=alive,
        counted=counted,
        delay_max=delay_max,
    )
