"""Whole tasks agree with the plain simulator, task by task, in random worlds."""

import dataclasses
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import tasks_reference as plain

import todg_jax as todg

SLOT = 0.1
SLOTS = 120
DEVICES = 6
SERVERS = 3
CHANNELS = 2
TASKS = 130
RADIUS = 260
FASTEST_LINK = 25.0
LONGEST_DEADLINE = 30
BURST = 7
"""So many tasks share one device and slot. With the longest deadline, it fixes the program."""
PLAYED = SLOTS + LONGEST_DEADLINE + BURST
WORLDS = 6
WAYS = ("forward", "migrate", "drop")
STAGES = ("processor", "uplink", "backhaul", "server", "cloud", "downlink", "handover")


class Recorded(todg.Process):
    """Links that replay a table of (slots, M, L, N)."""

    rates: jax.Array

    def maximum(self):
        return FASTEST_LINK

    def sample(self, state, cells):
        return jnp.asarray(self.rates)[cells.slot]


def chosen_way(server, size, cycles, deadline):
    """Return the index of a way to hand over, which depends on most that is known of a task."""
    return (server + deadline + (cycles > 250 * size)) % len(WAYS)


def favour(amount):
    """Return a factor on a channel's weight, so that no two matchings are equally good."""
    return 1 + amount / 10


class Scripted(todg.tasks.Policy):
    """A policy that reads its places from a table of (slots, N)."""

    places: jax.Array
    chooses: bool = False

    def place(self, state, seen):
        return jnp.asarray(self.places)[seen.slot].astype(jnp.int32)

    def weight(self, state, seen, left, rate):
        return super().weight(state, seen, left, rate) * favour(rate)

    def on_handover(self, state, seen, tasks):
        if not self.chooses:
            return None
        ways = jnp.array([todg.tasks.FORWARD, todg.tasks.MIGRATE, todg.tasks.DROP])
        return ways[chosen_way(tasks.server, tasks.size, tasks.cycles, tasks.deadline)]


def random_tasks(rng):
    """Return a list of tasks in no order, with bursts, mixed deadlines and some without results."""
    slots = rng.integers(BURST + 3, SLOTS, TASKS)
    devices = rng.integers(0, DEVICES, TASKS)
    deadlines = rng.integers(2, LONGEST_DEADLINE, TASKS)
    slots[:BURST] = 0
    devices[:BURST] = 0
    deadlines[:BURST] = rng.integers(2, 2 * BURST, BURST)
    deadlines[-1] = LONGEST_DEADLINE
    columns = {
        "time": SLOT * (slots + rng.uniform(0.1, 0.9, TASKS)),
        "device": devices,
        "size": rng.uniform(0.3, 3, TASKS),
        "cycles_per_bit": rng.uniform(100, 600, TASKS),
        "deadline": SLOT * (deadlines + rng.uniform(0, 0.9, TASKS)),
        "result": rng.uniform(0.1, 1.5, TASKS) * (rng.random(TASKS) < 0.8),
    }
    return pd.DataFrame(columns)


def random_tracks(rng):
    """Return tracks that turn every two seconds, and pass all the servers."""
    turns = np.arange(0.0, PLAYED * SLOT + 2, 2)
    return pd.DataFrame(
        {"id": device, "time": time, "x": rng.uniform(-200, 1000), "y": rng.uniform(-150, 150)}
        for device in range(DEVICES)
        for time in turns
    )


def random_keys(rng, uplink, way):
    """Return a scenario's keys. Without a `way` to hand over, it has no backhaul and no cloud."""
    channels = CHANNELS if uplink in ("channels", "stations") else 1
    starts = rng.uniform(0, SLOTS * SLOT, SERVERS)
    keys = {
        "slot": SLOT,
        "devices": DEVICES,
        "tasks": {"path": random_tasks(rng)},
        "positions": {
            "server_file": pd.DataFrame({"x": [0.0, 400.0, 800.0], "y": [20.0, -30.0, 10.0]}),
            "device_file": random_tracks(rng),
            "radius": RADIUS,
        },
        "capacity": Recorded(rng.uniform(2, FASTEST_LINK, (PLAYED, SERVERS, channels, DEVICES))),
        "outages": [
            {"server": server, "start": start, "end": start + rng.uniform(0.3, 1.5)}
            for server, start in enumerate(starts)
        ],
        "local": {
            "frequency": rng.uniform(600, 2000, DEVICES).tolist(),
            "kappa": rng.uniform(1e-27, 3e-27, DEVICES).tolist(),
        },
        "transmit_power": rng.uniform(0.5, 2.5, DEVICES).tolist(),
        "edge": {
            "frequency": rng.uniform(1500, 4000, SERVERS).tolist(),
            "idle_power": rng.uniform(1, 5, SERVERS).tolist(),
            "peak_power": rng.uniform(20, 60, SERVERS).tolist(),
        },
        "downlink": rng.uniform(3, 8),
    }
    if uplink == "channels":
        keys["channels"] = channels
    if uplink == "stations":
        keys["channels_per_server"] = channels
    if uplink == "shared":
        keys["shared_uplink"] = True
    if way is None:
        keys["late_sharer"] = True
        return keys
    keys["backhaul"] = {"rate": rng.uniform(6, 20), "latency": rng.choice([0, 0.1, 0.13, 0.3])}
    keys["cloud"] = {"frequency": rng.uniform(1500, 4000)}
    if way in WAYS:
        keys["on_handover"] = way
    return keys


def conditions_of(keys):
    """Return the function that describes each slot to the plain simulator."""
    sites = keys["positions"]["server_file"]
    tracks = [track for _, track in keys["positions"]["device_file"].groupby("id")]

    def along(axis):
        times = SLOT * np.arange(PLAYED)
        paths = np.stack([np.interp(times, track["time"], track[axis]) for track in tracks], 1)
        return paths[..., None] - sites[axis].to_numpy()

    distance = np.hypot(along("x"), along("y"))

    def conditions(slot):
        up = [True] * SERVERS
        for outage in keys["outages"]:
            if outage["start"] < (slot + 1) * SLOT and slot * SLOT < outage["end"]:
                up[outage["server"]] = False
        return plain.Conditions(
            rates=np.asarray(keys["capacity"].rates[slot]).T.tolist(),
            in_range=(distance[slot] <= RADIUS).tolist(),
            up=up,
            nearest=distance[slot].argmin(1).tolist(),
        )

    return conditions


def simulate_plainly(keys, uplink, way, places):
    """Return the plain simulator after its run, and its tasks in the order of `to_tasks`."""
    backhaul = keys.get("backhaul", {})
    setting = plain.Setting(
        slot=SLOT,
        slots=SLOTS,
        devices=DEVICES,
        servers=SERVERS,
        local_frequency=keys["local"]["frequency"],
        kappa=keys["local"]["kappa"],
        transmit_power=keys["transmit_power"],
        edge_frequency=keys["edge"]["frequency"],
        idle_power=keys["edge"]["idle_power"],
        peak_power=keys["edge"]["peak_power"],
        uplink=uplink,
        backhaul_rate=backhaul.get("rate"),
        latency=backhaul.get("latency", 0),
        cloud_frequency=keys.get("cloud", {}).get("frequency"),
        downlink=keys["downlink"],
        late_sharer=keys.get("late_sharer", False),
    )
    tasks = [
        plain.Task(
            slot=plain.whole_slots(row.time, SLOT),
            device=row.device,
            size=row.size,
            cycles_per_bit=row.cycles_per_bit,
            deadline=plain.whole_slots(row.deadline, SLOT),
            result=row.result,
        )
        for row in keys["tasks"]["path"].sort_values("time").itertuples()
    ]

    def place(task, slot):
        return int(places[slot, task.device])

    def on_handover(task, slot):
        if way in WAYS:
            return way
        return WAYS[chosen_way(task.server, task.size, task.left, task.last_slot + 1 - slot)]

    simulator = plain.Simulator(setting, place, on_handover, favour)
    simulator.run(tasks, conditions_of(keys))
    table = pd.DataFrame(map(dataclasses.asdict, tasks))
    return simulator, table.sort_values(["slot", "device"], kind="stable", ignore_index=True)


def compare(seed, uplink, way, backend):
    """Compare the two simulators in one world, and count what happened in it."""
    rng = np.random.default_rng(seed)
    keys = random_keys(rng, uplink, way)
    places = rng.integers(0, SERVERS + 1 + ("cloud" in keys), (PLAYED, DEVICES))
    policy = Scripted(places.astype(float), chooses=way == "chosen")
    result = todg.simulate(todg.scenario(keys), policy, slots=SLOTS, record=True, backend=backend)
    simulator, expected = simulate_plainly(keys, uplink, way, places)

    tasks = result.to_tasks()
    expected["dropped"] = expected["dropped_at"].notna()
    for name in ("slot", "device", "place", "delay", "dropped"):
        np.testing.assert_array_equal(tasks[name], expected[name], f"{name} in world {seed}")
    for name in ("size", "energy"):
        np.testing.assert_allclose(tasks[name], expected[name], 1e-5, err_msg=name)

    drops = Counter(expected["dropped_at"].dropna())
    delays = expected["delay"][~expected["dropped"]]
    counts = {f"dropped_{stage}": drops[stage] for stage in STAGES}
    counts["finished"] = len(delays)
    assert sum(counts.values()) == result.arrived[0] == TASKS, "tasks are conserved"
    counts["handovers"] = simulator.handovers
    counts["migrations"] = simulator.migrations
    assert {name: getattr(result, name)[0] for name in counts} == counts

    amounts = {
        "success_rate": len(delays) / TASKS,
        "delay_mean": delays.mean(),
        "delay_max": delays.max(),
        "energy": expected["energy"].sum(),
        "server_energy": simulator.server_energy,
        "unused_share": 1 - simulator.used / simulator.offered,
        "local_share": (expected["place"] == 0).mean(),
        "cloud_share": (expected["place"] > SERVERS).mean(),
    }
    assert {name: getattr(result, name)[0] for name in amounts} == pytest.approx(amounts, 1e-5)
    return Counter(counts)


@pytest.mark.parametrize(
    ("uplink", "way", "backend"),
    [
        ("private", "forward", "serial"),
        ("shared", "migrate", "serial"),
        ("channels", "drop", "serial"),
        ("channels", "chosen", "batched"),
        ("shared", None, "batched"),
        ("stations", None, "serial"),
    ],
)
@pytest.mark.usefixtures("one_device")
def test_every_task_ends_as_in_the_plain_simulator(uplink, way, backend):
    counts = sum((compare(seed, uplink, way, backend) for seed in range(WORLDS)), Counter())

    # The worlds would prove little if some of this never happened in them.
    wanted = {
        "finished",
        *(f"dropped_{at}" for at in ("processor", "uplink", "server", "downlink")),
    }
    if way is not None:
        wanted |= {"handovers", "dropped_backhaul", "dropped_cloud"}
    if way in ("migrate", "chosen"):
        wanted.add("migrations")
    if way in ("drop", "chosen"):
        wanted.add("dropped_handover")
    assert set(counts) == wanted
