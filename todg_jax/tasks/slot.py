"""One slot of whole tasks: move, draw, decide, count the sharers, serve, finish, drop."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from todg_jax._types import FlagPerDevice, IndexPerDevice, PerDevice, Tree, Whole
from todg_jax.core.result import Fault
from todg_jax.matching.result import device_indices
from todg_jax.tasks import handover, route, service
from todg_jax.tasks.endings import Counted, Fates, serve_all
from todg_jax.tasks.observation import Observation
from todg_jax.tasks.offers import make_offers
from todg_jax.tasks.policies.base import Outcome
from todg_jax.tasks.route import Tasks
from todg_jax.tasks.scenario import CHANCE_SLACK
from todg_jax.tasks.setting import Setting
from todg_jax.tasks.sources import Arrival
from todg_jax.world.draws import Draws, first_draws, next_draws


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
    scenario = setting.scenario
    network = setting.network
    loops = network.loops

    # Move, draw and decide.
    seen, arrival = observe(setting, state)
    now = seen.slot
    table, handovers, migrations, odd_handover = _hand_over(setting, state, seen)
    place = loops.stored(lambda: _chosen_places(setting, state, seen))
    place = jnp.where(arrival.present, place, 0)
    table = route.admitted(scenario, table, state.free_row, arrival, place, seen.access, now, loops)
    needed = loops.largest(jnp.where(arrival.present, state.free_row + 1, state.rows))
    rows = jnp.clip(needed, state.rows, len(table.stage))

    # Count the sharers, serve, finish and drop.
    heads = service.find_heads(scenario, network, table, rows, now)
    offers, senders, matched = make_offers(setting, state.draws, state.policy, seen, heads)
    served = serve_all(setting, seen, table, rows, heads, offers)

    unknown_place = (place < 0) | (place >= network.places)
    unsound = jnp.isnan(arrival.size + arrival.cycles + arrival.result + offers.uplink)
    unsound |= ~(state.draws.arrivals <= 1 + CHANCE_SLACK)
    faults = Fault.CHOICE.if_(unknown_place | odd_handover) | Fault.NAN.if_(unsound)
    fault = loops.largest(faults) | Fault.MATCHER.if_(~matched)
    fault |= Fault.WINDOW.if_(needed > len(table.stage))

    draws = next_draws(scenario, state.draws, loops)
    following = State(
        draws=draws,
        source=scenario.tasks.advance(state.source, arrival, draws),
        table=served.table,
        rows=served.rows,
        free_row=served.free_row,
        access=seen.access,
        sharers=heads.sharers[: network.servers],
        senders=senders,
        policy=setting.policy.update(state.policy, seen, place, served.outcome),
    )
    return following, Slot(
        seen=seen,
        place=place,
        outcome=served.outcome,
        alive=served.alive,
        arrival=arrival,
        new=arrival.present & (arrival.born >= setting.warmup),
        counted=served.counted,
        delay_max=served.delay_max,
        handovers=handovers,
        migrations=migrations,
        fates=served.fates,
        fault=fault,
    )


def _chosen_places(setting: Setting, state: State, seen: Observation) -> IndexPerDevice:
    place = setting.policy.place(state.policy, seen)
    return device_indices("the result of a policy's place", place, setting.network.devices)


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
