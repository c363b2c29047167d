"""One slot of whole tasks: move, draw, decide, count the sharers, serve, finish, drop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from todg_jax._arrays import entries, larger, ratio
from todg_jax._types import Flag, FlagPerDevice, IndexPerDevice, PerDevice, Tree, Whole
from todg_jax.core.result import Fault
from todg_jax.matching.matchers import Solve
from todg_jax.matching.result import device_indices
from todg_jax.tasks import handover, route, service
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.policies.base import Outcome, Policy
from todg_jax.tasks.route import Stage, Tasks
from todg_jax.tasks.scenario import CHANCE_SLACK, Network, TaskScenario
from todg_jax.tasks.service import Effort, Heads, Offers
from todg_jax.tasks.sources import Arrival
from todg_jax.tasks.tables import one_hot
from todg_jax.world.draws import Draws, first_draws, next_draws
from todg_jax.world.links import rates_to


class Setting(NamedTuple):
    """What stays the same throughout a run."""

    scenario: TaskScenario
    network: Network
    policy: Policy
    match: Solve
    slots: Whole
    """Tasks arrive in the slots before this one."""
    warmup: Whole
    """Tasks that arrive before this slot are not counted."""


class State(NamedTuple):
    """All that one slot passes on to the next."""

    draws: Draws
    source: Tree
    table: Tasks
    rows: Whole
    """Only so many rows of the table hold any task."""
    free_row: IndexPerDevice
    """Each device's first row without a task. It is past the table if there is none."""
    access: IndexPerDevice
    sharers: Array
    senders: Array
    policy: Tree


class Counted(NamedTuple):
    """What the tasks that are counted came to in one slot. Each field is (N,)."""

    ends: Array
    """Row 0 counts those that finished, and the others those dropped at each of `drop_places`."""
    delay_sum: PerDevice
    effort: Effort


class Fates(NamedTuple):
    """For each entry of the table, what became of its task in one slot."""

    delay: Array
    """0 if it goes on. For a dropped task it is the deadline."""
    dropped: Array
    rows: Whole
    """Only so many rows of the table held any task."""


class Slot(NamedTuple):
    """What happened in one slot. It is the argument of a measure's `sample`."""

    seen: Observation
    place: IndexPerDevice
    outcome: Outcome
    alive: PerDevice
    """The number of each device's tasks that go on."""
    arrival: Arrival
    new: FlagPerDevice
    """Whether a task that is counted has arrived."""
    counted: Counted
    delay_max: PerDevice
    handovers: PerDevice | None
    """It is None, as is `migrations`, in a scenario that can have none."""
    migrations: PerDevice | None
    fates: Fates
    fault: Whole


def first_state(setting: Setting, seed: Whole, rows: int, recorded: bool) -> State:
    """Return slot 0, with an empty table of so many rows."""
    scenario = setting.scenario
    draws = first_draws(scenario, seed)
    return State(
        draws=draws,
        source=scenario.tasks.start(draws),
        table=Tasks.empty(scenario, rows, recorded),
        rows=jnp.int32(0),
        free_row=jnp.zeros(scenario.devices, jnp.int32),
        access=handover.access_servers(scenario, draws),
        sharers=jnp.zeros(scenario.servers),
        senders=jnp.zeros(scenario.servers),
        policy=setting.policy.init(setting.network),
    )


def observe(setting: Setting, state: State) -> tuple[Observation, Arrival]:
    """Return what a policy may know at the start of a slot, and the tasks that arrive in it."""
    scenario = setting.scenario
    draws = state.draws
    arrival = scenario.tasks.arrival(state.source, draws, setting.slots, setting.network.loops)
    access = state.access
    if scenario.hands_over:
        access = handover.access_servers(scenario, draws)
    seen = Observation(
        network=setting.network,
        slot=draws.slot,
        access=access,
        sharers=state.sharers,
        senders=state.senders,
        _scenario=scenario,
        _draws=draws,
        _arrival=arrival,
        _table=state.table,
        _rows=state.rows,
    )
    return seen, arrival


def play_slot(setting: Setting, state: State) -> tuple[State, Slot]:
    """Play one slot, and return the next state and what happened."""
    scenario, network, policy = setting[:3]
    loops = network.loops
    seen, arrival = observe(setting, state)
    now = seen.slot

    table, handovers, migrations, odd_handover = _hand_over(setting, state, seen)

    place = loops.stored(lambda: _checked_places(network, policy.place(state.policy, seen)))
    place = jnp.where(arrival.present, place, 0)
    table = route.admitted(scenario, table, state.free_row, arrival, place, seen.access, now, loops)
    needed = loops.largest(jnp.where(arrival.present, state.free_row + 1, state.rows))
    rows = jnp.clip(needed, state.rows, len(table.stage))

    heads = service.find_heads(scenario, network, table, rows, now)
    offers, senders, matched = _offers(setting, state, seen, heads)
    table, fates, outcome, counted, levels = _serve_all(setting, seen, table, rows, heads, offers)

    unknown_place = (place < 0) | (place >= network.places)
    numbers = arrival.size + arrival.cycles + arrival.result + offers.uplink
    unsound = jnp.isnan(numbers) | ~(state.draws.arrivals <= 1 + CHANCE_SLACK)
    faults = Fault.CHOICE.if_(unknown_place | odd_handover) | Fault.NAN.if_(unsound)
    fault = loops.largest(faults) | Fault.MATCHER.if_(~matched)
    fault |= Fault.WINDOW.if_(needed > len(table.stage))

    draws = next_draws(scenario, state.draws, loops)
    following = State(
        draws=draws,
        source=scenario.tasks.advance(state.source, arrival, draws),
        table=table,
        rows=loops.largest(levels.rows),
        free_row=jnp.where(levels.room > 0, len(table.stage) - levels.room, rows),
        access=seen.access,
        sharers=heads.sharers[: network.servers],
        senders=senders,
        policy=policy.update(state.policy, seen, place, outcome.of_all),
    )
    return following, Slot(
        seen=seen,
        place=place,
        outcome=outcome.of_all,
        alive=outcome.alive,
        arrival=arrival,
        new=arrival.present & (arrival.born >= setting.warmup),
        counted=counted,
        delay_max=levels.delay,
        handovers=handovers,
        migrations=migrations,
        fates=fates,
        fault=fault,
    )


def _checked_places(network: Network, place: Array) -> IndexPerDevice:
    return device_indices("the result of a policy's place", place, network.devices)


def _hand_over(
    setting: Setting, state: State, seen: Observation
) -> tuple[Tasks, PerDevice | None, PerDevice | None, Array | bool]:
    """Return the table after any handovers, their count, the migrations, and the odd choices."""
    if not setting.scenario.hands_over:
        return state.table, None, None, False
    loops = setting.network.loops
    moved = seen.access != state.access
    nothing = state.table, jnp.zeros(len(moved)), jnp.zeros(len(moved), bool)

    def apply() -> tuple[Tasks, PerDevice, Array]:
        table, migrates, odd = handover.hand_over(
            setting.scenario, setting.policy, state.policy, seen, state.table, moved
        )
        migrations = (migrates & (table.born >= setting.warmup)).sum(0, jnp.int32)
        return table, migrations.astype(float), odd.any(0)

    table, migrations, odd = loops.when(moved.any(), apply, nothing)
    return table, (moved & (seen.slot < setting.slots)).astype(float), migrations, odd


def _offers(
    setting: Setting, state: State, seen: Observation, heads: Heads
) -> tuple[Offers, Array, Flag]:
    """Return the offers, the senders to each server, and whether any matcher converged."""
    scenario, network, policy = setting[:3]
    draws = state.draws
    server = service.talks_to(network, heads.upload_host, seen.access)
    sending = heads.upload_left > 0
    if draws.reachable is not None:
        sending &= entries(draws.reachable, server, jnp.arange(network.devices))
    senders = network.loops.pool(server, sending.astype(float), network.servers, False)

    def rate_on(channel: Array) -> PerDevice:
        return rates_to(scenario, draws, server, jnp.broadcast_to(channel, server.shape))

    matched = jnp.asarray(True)
    if scenario.uplinks == "channels":

        def weigh(channel: Whole) -> PerDevice:
            weight = policy.weight(state.policy, seen, heads.upload_left, rate_on(channel))
            return jnp.where(sending, larger(weight, 0), 0)

        channels = jnp.arange(scenario.channels, dtype=jnp.int32)
        weights = network.loops.in_vectors(lambda: jax.vmap(weigh)(channels), network.devices)
        matching = network.loops.stored(lambda: setting.match(weights))
        matched = matching.converged
        rate = jnp.where(matching.channel >= 0, rate_on(jnp.maximum(matching.channel, 0)), 0)
    else:
        rate = rate_on(jnp.int32(0))
    uplink = rate
    if scenario.uplinks == "shared":
        uplink = ratio(rate, entries(senders, server))

    speeds = draws.service[:, 0]
    if network.backhaul is not None:
        links = jnp.broadcast_to(network.backhaul.rate, (2, network.servers))
        speeds = jnp.append(speeds, links)
    offers = ratio(speeds, heads.sharers), uplink, ratio(network.joules_per_slot_sent, rate)
    return Offers(*network.loops.stored(lambda: offers), draws.reachable), senders, matched


_ABSENT, _GOES_ON, _FINISHED = range(3)
"""The fates of an entry of the table. Those of a drop at each of `drop_places` follow them."""


def _fate(network: Network, task: Tasks, now: Whole) -> Array:
    """Return the fate of each task after it has been served."""
    dropped = _FINISHED + 1 + service.whereabouts(network, task, now)
    fate = jnp.where((now >= task.expires) | (task.stage == Stage.LOST), dropped, _GOES_ON)
    finished = (task.stage == Stage.DONE) & (now <= task.expires)
    if network.backhaul is not None:
        finished &= task.ready <= now + 1
    fate = jnp.where(finished, _FINISHED, fate)
    return jnp.where((task.stage == Stage.FREE) | (task.stage == Stage.LINGERING), _ABSENT, fate)


class _Ended(NamedTuple):
    """The sums over a table's rows that cover all tasks, counted or not."""

    of_all: Outcome
    alive: PerDevice


class _Levels(NamedTuple):
    """The maxima over a table's rows."""

    delay: PerDevice
    rows: IndexPerDevice
    """The number of rows up to each device's last task."""
    room: IndexPerDevice
    """The number of rows from each device's first free one to the end of the table."""


def _serve_all(
    setting: Setting, seen: Observation, table: Tasks, rows: Whole, heads: Heads, offers: Offers
) -> tuple[Tasks, Fates, _Ended, Counted, _Levels]:
    """Serve every queue at once. Then end the tasks that are done, and those that are too late."""
    scenario, network = setting[:2]
    now = seen.slot
    length = len(table.stage)

    def visit(entry: tuple[Whole, Tasks, Array, Tree]) -> tuple[Tree, Tree, _Levels]:
        row, before, queue, _ = entry
        task, effort = service.serve(scenario, network, offers, before, queue, seen.access, now)
        moved_to = network.loops.stored(lambda: task.stage)
        fate = network.loops.stored(lambda: _fate(network, task._replace(stage=moved_to), now))
        finished = fate == _FINISHED
        dropped = fate > _FINISHED
        stage = jnp.where(fate == _GOES_ON, moved_to, Stage.FREE)
        if scenario.late_sharer:
            uploaded = (before.stage == Stage.UPLINK) & (moved_to == Stage.COMPUTE)
            stage = jnp.where(dropped & uploaded, Stage.LINGERING, stage)
        stage = network.loops.stored(lambda: stage)
        goes_on = fate == _GOES_ON

        delay = jnp.where(finished, now + 1 - task.born, 0)
        outcome = Outcome(*(x.astype(float) for x in (finished, dropped, delay, effort.joules)))
        counts = task.born >= setting.warmup
        ends = one_hot(
            jnp.where(counts, fate - _FINISHED, -1), 1 + len(service.drop_places(network))
        )
        counted = jax.tree.map(lambda x: jnp.where(counts, x, 0), (outcome.delay_sum, effort))
        counted = Counted(ends, *counted)
        fate = jnp.where(dropped, task.expires + 1 - task.born, delay), dropped
        levels = _Levels(
            delay=counted.delay_sum,
            rows=jnp.where(stage == Stage.FREE, 0, row + 1),
            room=jnp.where(stage == Stage.FREE, length - row, 0),
        )
        sums = _Ended(outcome, goes_on.astype(float)), counted
        return (row, task._replace(stage=stage), queue, fate), sums, levels

    no_fates = jnp.zeros_like(table.stage), jnp.zeros(table.stage.shape, bool)
    start = lax.iota(jnp.int32, length), table, heads.queue, no_fates
    (_, table, _, fates), (ended, counted), levels = network.loops.over_rows(visit, start, rows)
    return table, Fates(*fates, rows), ended, counted, levels
