"""Whole tasks take the slots and joules that arithmetic, queueing theory and the papers give."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import todg_jax as todg
from todg_jax.tasks import DROP, FORWARD, MIGRATE

DEVICES = 10
DEVICE, NEAR, FAR, CLOUD = range(4)
NEVER = 4000
"""A slot after the end of every run. It is also the longest deadline, which fixes the program."""
THE_TASK = {"size": 3.5, "cycles_per_bit": 297, "result": 0.0}
MCYCLES = 3.5 * 297
SENDING_JOULES = 0.575
RATES = {
    "local": {"frequency": 2500, "kappa": 1e-27},
    "transmit_power": 2.3,
    "edge": {"frequency": [41800, 41800], "idle_power": 10, "peak_power": 110},
    "capacity": 14,
}
"""Those of `tang`. In 0.1 s a device does 250 Mcycles, a server 4,180, and a link 1.4 Mbit."""
ROUTES = {"backhaul": {"rate": 20, "latency": 0.2}, "cloud": {"frequency": 1e5}, "downlink": 14}


class Fixed(todg.tasks.Policy):
    """A policy that has one place for each device's tasks, and one way to hand over."""

    places: jax.Array
    way: float = FORWARD

    def place(self, state, seen):
        return jnp.asarray(self.places).astype(jnp.int32)

    def on_handover(self, state, seen, tasks):
        return jnp.full(tasks.size.shape, self.way).astype(jnp.int32)


def fixed(places, devices, way=FORWARD):
    return Fixed(np.full(devices, places, float), float(way))


def run(tasks, place, slot=0.1, moves=NEVER - 1, way=FORWARD, **keys):
    """Run tasks that arrive in slot 0, one at each device, and differ from `THE_TASK` as given.

    All devices start at the near server, and reach the far one in the slot `moves`. Unused rows of
    the list come too late to enter, so that all these runs share one compiled program.
    """
    usual = THE_TASK | {"time": 0.0, "deadline": NEVER * slot}
    unused = usual | {"time": NEVER * slot, "result": 1.0}
    rows = [usual | task for task in tasks] + [unused] * (DEVICES - len(tasks))
    table = pd.DataFrame([*rows, unused | {"time": 2 * NEVER * slot}])
    table["device"] = table.index % DEVICES
    corners = {0: 10.0, moves - 1: 10.0, moves: 990.0, NEVER: 990.0}
    tracks = pd.DataFrame(
        {"id": device, "time": corner * slot, "x": x, "y": 0.0}
        for device in range(DEVICES)
        for corner, x in corners.items()
    )
    sites = pd.DataFrame({"x": [0.0, 1000.0], "y": 0.0})
    positions = {"server_file": sites, "device_file": tracks, "radius": 100}
    scenario = todg.scenario(
        RATES | ROUTES | {"slot": slot, "tasks": {"path": table}, "positions": positions}, **keys
    )
    policy = fixed(place, DEVICES, way)
    return todg.simulate(scenario, policy, slots=5, record=True, backend="serial")


def delays(result):
    return result.to_tasks()["delay"].tolist()


def idle_joules(slot=0.1):
    """Return what two servers draw at 10 W in the five measured slots."""
    return 2 * 10 * 5 * slot


@pytest.mark.parametrize(
    ("place", "result", "slots"),
    [
        (DEVICE, 0, 5),
        (DEVICE, 0.5, 5),
        (NEAR, 0, 3 + 1),
        (NEAR, 0.5, 3 + 1 + 1),
        (NEAR, 3, 3 + 1 + 3),
        (FAR, 0, 3 + 2 + 2 + 1),
        (FAR, 3, 3 + 2 + 2 + 1 + 2 + 2 + 3),
        (CLOUD, 0, 3 + 2 + 2 + 1),
        (CLOUD, 0.5, 3 + 2 + 2 + 1 + 1 + 2 + 1),
    ],
)
def test_a_task_alone_on_each_route(place, result, slots):
    outcome = run([{"result": result}], place)
    assert delays(outcome) == [slots]
    assert outcome.success_rate == 1
    joules = 6.497 if place == DEVICE else SENDING_JOULES
    assert outcome.energy[0] == pytest.approx(joules, 1e-4)
    busy = 100 * MCYCLES / 41800 if place in (NEAR, FAR) else 0
    assert outcome.server_energy[0] == pytest.approx(idle_joules() + busy, 1e-5)


@pytest.mark.parametrize(
    ("deadline", "stage", "joules"),
    [
        (2, "uplink", 2.3 * 0.2),
        (3, "backhaul", SENDING_JOULES),
        (6, "backhaul", SENDING_JOULES),
        (7, "cloud", SENDING_JOULES),
        (10, "backhaul", SENDING_JOULES),
        (11, "downlink", SENDING_JOULES),
    ],
)
def test_a_late_task_is_dropped_where_it_is_and_keeps_what_it_spent(deadline, stage, joules):
    outcome = run([{"result": 0.5, "deadline": deadline / 10}], CLOUD)
    assert getattr(outcome, f"dropped_{stage}") == outcome.drop_rate == 1
    assert delays(outcome) == [deadline]
    assert outcome.energy[0] == pytest.approx(joules, 1e-5)


def test_a_delay_equal_to_the_deadline_is_a_success():
    assert run([{"result": 0.5, "deadline": 1.2}], CLOUD).success_rate == 1


@pytest.mark.parametrize(
    ("way", "slots", "near_slots", "far_mcycles"),
    [
        (FORWARD, 3 + 11 + 1 + 2 + 1, MCYCLES / 100, 0),
        (MIGRATE, 3 + 4 + 2 + 2 + 2 + 1, 4, MCYCLES - 400),
        (DROP, NEVER, 4, 0),
    ],
)
def test_a_handover_after_four_slots_at_a_slow_server(way, slots, near_slots, far_mcycles):
    outcome = run([{"result": 0.5}], NEAR, moves=7, way=way, edge={"frequency": [1000, 4000]})
    assert delays(outcome) == [slots]
    assert outcome.migrations == (way == MIGRATE)
    assert outcome.dropped_handover == (way == DROP)
    busy = 100 * (0.1 * near_slots + far_mcycles / 4000)
    assert outcome.server_energy[0] == pytest.approx(idle_joules() + busy, 1e-5)


def test_an_upload_goes_on_at_the_new_server():
    outcome = run([{}], NEAR, moves=2)
    assert delays(outcome) == [3 + 2 + 2 + 1]
    assert outcome.handovers == DEVICES


def test_ten_tasks_share_a_server_but_not_the_cloud():
    assert delays(run([{}] * 10, NEAR)) == [6] * 10
    # On the way they share the backhaul: 35 Mbit at 2 in a slot.
    assert delays(run([{}] * 10, CLOUD, cloud={"frequency": 2500})) == [3 + 18 + 2 + 5] * 10


def test_three_tasks_share_an_uplink_and_pay_for_their_own_air_time():
    table = pd.DataFrame([THE_TASK | {"time": 0, "device": device} for device in range(4)])
    keys = {"slot": 0.1, "servers": 2, "deadline": 2, "shared_uplink": True}
    scenario = todg.scenario(RATES | keys | {"tasks": {"path": table}})
    policy = fixed([NEAR, NEAR, NEAR, FAR], 4)
    tasks = todg.simulate(scenario, policy, slots=5, record=True, backend="serial").to_tasks()
    assert tasks["delay"].tolist() == [8 + 1, 8 + 1, 8 + 1, 3 + 1]
    np.testing.assert_allclose(tasks["energy"], SENDING_JOULES, 1e-5)


@pytest.mark.parametrize(
    ("place", "slots", "joules"),
    [
        (DEVICE, 416, 6.497),
        (NEAR, 250 + 25 + 36, SENDING_JOULES),
        (CLOUD, 250 + 175 + 200 + 11 + 25 + 200 + 36, SENDING_JOULES),
    ],
)
def test_slots_of_a_millisecond(place, slots, joules):
    outcome = run([{"result": 0.5}], place, slot=0.001)
    assert delays(outcome) == [slots]
    assert outcome.energy[0] == pytest.approx(joules, 1e-4)


@pytest.mark.parametrize(("slot", "slots"), [(0.1, 7), (0.001, 4 + 1 + 1 + 11 + 1 + 1 + 1)])
def test_gigabit_links(slot, slots):
    fast = {"capacity": 1000, "downlink": 1000, "backhaul": {"rate": 1e4, "latency": 0.0005}}
    outcome = run([{"result": 0.5}], CLOUD, slot=slot, **fast)
    # With long slots, each of five stages and two latencies takes one.
    assert delays(outcome) == [slots]
    assert outcome.energy[0] == pytest.approx(2.3 * 3.5 / 1000, 1e-5)


@pytest.mark.parametrize("rate", [14, 0.7, 333.3, 1000])
@pytest.mark.parametrize(("slot", "step"), [(0.1, 1), (0.001, 333)])
def test_rounding_never_costs_a_slot_and_a_little_more_does(rate, slot, step):
    counts = step * np.arange(1, DEVICES + 1)
    # The server takes one slot, however many share it.
    keys = {
        "capacity": rate,
        "local": {"frequency": 297 * rate},
        "edge": {"frequency": [1e12, 1e12]},
    }
    for excess, extra in (1, 0), (1 + 1e-5, 1):
        tasks = [{"size": count * rate * slot * excess} for count in counts]
        assert delays(run(tasks, DEVICE, slot, **keys)) == list(counts + extra)
        assert delays(run(tasks, NEAR, slot, **keys)) == list(counts + extra + 1)


@pytest.mark.parametrize(("latency", "slots"), [(0, 0), (0.07, 7), (0.071, 8), (0.29, 29)])
def test_latency_is_rounded_up_to_whole_slots(latency, slots):
    outcome = run([{}], CLOUD, slot=0.01, backhaul={"latency": latency})
    assert delays(outcome) == [25 + 18 + slots + 2]


@pytest.mark.optimised("runs")
def test_queues_have_their_closed_forms():
    """The devices are one queue, two in tandem, and one whose deadline is its service."""
    keys = {
        "slot": 0.1,
        "devices_per_type": [1, 1, 1],
        "servers": 1,
        "deadline": [20, 20, 0.4],
        "tasks": {"rate": [2, 2, 3], "size": [2.5, 2.5, 3], "cycles_per_bit": 297},
    }
    scenario = todg.scenario(RATES | keys, edge={"frequency": 2500})
    policy = fixed([DEVICE, NEAR, DEVICE], 3)
    result = todg.simulate(scenario, policy, slots=50_000, seeds=8, backend="serial")
    # The tolerances are about four standard errors.
    np.testing.assert_allclose(result.type_delay_mean.mean(0), [4.5, 6.5, 4], atol=0.1)
    np.testing.assert_allclose(1 - result.type_success_rate.mean(0), [0, 0, 0.657], atol=0.007)


class OneOf(todg.tasks.Policy):
    """A policy that acts as one of the packaged rules, so that they share a compiled program."""

    index: float

    def place(self, state, seen):
        rules = todg.tasks.Local, todg.tasks.Offload, todg.tasks.Random, todg.tasks.EarliestFinish
        chosen = [self.index == index for index in range(len(rules))]
        return sum(on * rule().place(state, seen) for on, rule in zip(chosen, rules, strict=True))


class LeastBooked(todg.tasks.Policy):
    """The devices choose in turn, and each books a server for the slot in which its upload ends.

    So they know each other's choices, which the devices of `EarliestFinish` do not.
    """

    def init(self, network):
        return jnp.zeros((16, network.servers))

    def book(self, bookings, seen):
        rate = seen.rates[0]
        at_home = seen.local_wait + jnp.ceil(seen.cycles / seen.network.local_speed)
        upload = (seen.uplink_wait(rate) + jnp.ceil(seen.size / rate)).astype(int)
        leaves = seen.arrived & (upload + 1 < at_home)
        servers = jnp.arange(bookings.shape[1])

        def choose(bookings, task):
            due, cycles = task
            row = jnp.arange(len(bookings))[:, None] == due % len(bookings)
            booked = (bookings * row).sum(0)
            server = jnp.where(booked == booked.min(), servers, len(servers)).min()
            return bookings + cycles * (row & (servers == server)), server

        bookings, chosen = jax.lax.scan(
            choose, bookings, (seen.slot + upload, leaves * seen.cycles)
        )
        return bookings, jnp.where(leaves, 1 + chosen, 0)

    def place(self, state, seen):
        return self.book(state, seen)[1]

    def update(self, state, seen, place, outcome):
        past = jnp.arange(len(state))[:, None] == seen.slot % len(state)
        return jnp.where(past, 0, self.book(state, seen)[0])


def drops_and_delay(name, policy):
    """Return the percent dropped in 300 episodes, and the delay with a drop as 10 slots."""
    result = todg.simulate(todg.scenario(name), policy, slots=100, seeds=300, backend="serial")
    dropped = 1 - result.finished.sum() / result.arrived.sum()
    delay = (result.delay_mean * result.finished).sum() / result.arrived.sum() + 10 * dropped
    return 100 * float(dropped), float(delay)


@pytest.mark.slow
@pytest.mark.optimised("runs")
@pytest.mark.parametrize(
    ("name", "simple_rules", "bound", "least_booked"),
    [
        ("tang", [(51.6, 8.72), (22.1, 7.32), (9.6, 6.26)], (0.06, 4.50), (0.10, 4.53)),
        ("qeco", [(52.7, 8.66), (33.5, 7.87), (12.9, 6.38)], (0.7, 4.78), (1.4, 5.12)),
    ],
)
def test_the_presets_have_the_drops_and_delays_of_a_plain_simulator(
    name, simple_rules, bound, least_booked
):
    for index, (percent, slots) in enumerate(simple_rules):
        dropped, delay = drops_and_delay(name, OneOf(float(index)))
        assert dropped == pytest.approx(percent, abs=0.6)
        assert delay == pytest.approx(slots, abs=0.03)
    # No online policy passes the bound.
    dropped, delay = drops_and_delay(name, LeastBooked())
    assert dropped == pytest.approx(least_booked[0], rel=0.2)
    assert bound[1] <= delay <= least_booked[1] + 0.03
    dropped, delay = drops_and_delay(name, OneOf(float(len(simple_rules))))
    assert bound[0] <= dropped <= 1.5 * least_booked[0]
    assert bound[1] <= delay <= least_booked[1] + 0.25


def test_the_table_of_a_lone_device_grows_or_says_that_it_is_full():
    """Of 24 tasks that take five slots each, 20 are at the device at once."""
    table = pd.DataFrame([THE_TASK | {"time": 0, "device": 0}] * 24)
    keys = {"slot": 0.1, "servers": 2, "deadline": 11, "tasks": {"path": table}}
    scenario = todg.scenario(RATES | keys)

    def simulate():
        return todg.simulate(scenario, todg.tasks.Local(), slots=5, record=True, backend="serial")

    result = simulate()
    assert delays(result) == [*range(5, 111, 5), 110, 110]
    assert (result.finished, result.dropped_processor) == (22, 2)
    assert result.energy[0] == pytest.approx(22 * 6.497, 1e-4)

    full = jax.jit(simulate)()
    assert np.isnan(full.success_rate) and np.isnan(full.energy)
    with pytest.raises(ValueError, match=r"more tasks at once than its table holds.*window"):
        full.check()
