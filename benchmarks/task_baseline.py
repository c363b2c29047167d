"""Whole tasks in tuned Numba, with constant private links and a random policy: a yardstick.

Work follows the tasks, not the queues. A processor or an uplink has a constant rate, so a task's
last slot there is known on arrival, and only tasks at a server are visited in each slot. The loops
avoid branches, since these would be unpredictable.
"""

from typing import NamedTuple

import numpy as np
from numba import float64, int64, njit, uint32, uint64


class Settings(NamedTuple):
    devices: int = 50
    servers: int = 5
    slots: int = 110  # the last `deadline_slots` have no arrivals
    deadline_slots: int = 10
    slot_seconds: float = 0.1
    device_ghz: float = 2.5
    server_ghz: float = 41.8
    uplink_mbps: float = 14.0
    probability: float = 0.3
    least_mbit: float = 2.0
    most_mbit: float = 5.0
    least_density: float = 0.297  # Gcycle/Mbit; three equally likely values, `density_step` apart
    density_step: float = 0.0


TANG = Settings()
compiled = njit(error_model="numpy", fastmath={"nnan", "ninf", "nsz"})


@compiled
def _bits(counter):
    """SplitMix64 at a given place in its stream."""
    z = counter * uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@compiled
def _play(s, seed, sizes, densities, actions):
    """Count the tasks and those that finish, and sum their delays. Empty tables mean: draw them."""
    n, m, deadline = s.devices, s.servers, s.deadline_slots
    per_gcycle, per_mbit = 1 / (s.device_ghz * s.slot_seconds), 1 / (s.uplink_mbps * s.slot_seconds)
    capacity, threshold = s.server_ghz * s.slot_seconds, uint64(s.probability * 2.0**32)
    spread = (s.most_mbit - s.least_mbit) * 2.0**-24
    ring = 1
    while ring <= deadline:
        ring *= 2
    width, room = n + 1, n * (deadline + 1) + 1

    who, place = np.empty(n + 2, np.uint32), np.empty(n, np.uint32)  # this slot's new tasks
    mbit, gcycles = np.empty(n), np.empty(n)
    free = np.zeros(2 * n, np.int64)  # the first free slot of each processor and uplink
    due = np.zeros(ring, np.uint32)  # uploads, filed by the slot in which they reach their server
    due_work, due_tag = np.empty(ring * width), np.empty((ring * width, 3), np.uint32)
    work, tag = (
        np.empty(room),
        np.empty((room, 3), np.uint32),
    )  # at servers, oldest first: queue, server, birth
    length, served_at = np.zeros(n * m, np.int32), np.full(n * m, -1, np.int32)
    busy, share = np.zeros(m, np.int32), np.empty(m)
    counter = _bits(uint64(seed) + uint64(1))
    tasks = finished = delays = 0
    resident = uint32(0)

    for now in range(s.slots):
        new = uint32(0)
        if sizes.size:
            for device in range(n):
                if sizes[now, device] > 0:
                    who[new], place[new], mbit[new] = (
                        device,
                        actions[now, device],
                        sizes[now, device],
                    )
                    gcycles[new] = mbit[new] * densities[now, device]
                    new = uint32(new + 1)
        elif now < s.slots - deadline:
            for device in range(0, n, 2):
                counter += uint64(1)
                bits = _bits(counter)
                who[new] = device
                new = uint32(new + ((bits >> uint64(32)) < threshold))
                who[new] = device + 1
                new = uint32(new + (((bits & uint64(0xFFFFFFFF)) < threshold) & (device + 1 < n)))
            for i in range(new):
                counter += uint64(1)
                bits = int64(_bits(counter))
                mbit[i] = s.least_mbit + spread * float64((bits & 0xFFFFFF) + 1)
                gcycles[i] = mbit[i] * (
                    s.least_density + s.density_step * (((bits >> 24 & 0xFFFFF) * 3) >> 20)
                )
                place[i] = ((bits >> 44 & 0xFFFFF) * (m + 1)) >> 20
        tasks += new

        for i in range(new):
            device, away = who[i], place[i] > 0
            lane = uint32(2 * device + away)
            need = max(mbit[i] * per_mbit * away, gcycles[i] * per_gcycle * (not away))
            end = max(free[lane], now) + int64(np.ceil(need))
            in_time = end <= now + deadline
            free[lane] = min(end, now + deadline)
            done = in_time & (not away)
            finished += done
            delays += done * (end - now)
            file = uint32(end & (ring - 1))
            at = uint32(file * width + due[file])
            due_work[at] = gcycles[i]
            due_tag[at, 0], due_tag[at, 1], due_tag[at, 2] = (
                device * m + place[i] - 1,
                place[i] - 1,
                now,
            )
            due[file] += in_time & away

        file = uint32(now & (ring - 1))
        for i in range(due[file]):
            at = uint32(file * width + i)
            queue, server = due_tag[at, 0], due_tag[at, 1]
            work[resident] = due_work[at]
            tag[resident, 0], tag[resident, 1], tag[resident, 2] = queue, server, due_tag[at, 2]
            resident = uint32(resident + 1)
            busy[server] += length[queue] == 0
            length[queue] += 1
        due[file] = 0
        for j in range(m):
            share[j] = capacity / max(busy[j], 1)

        kept = uint32(0)
        for i in range(resident):
            queue, server, born = tag[i, 0], tag[i, 1], tag[i, 2]
            left = work[i] - share[server] * (served_at[queue] != now)
            served_at[queue] = now
            delay = now - int64(born) + 1
            done = (left <= 0) & (delay <= deadline)
            leaves = done | (delay >= deadline)
            finished += done
            delays += done * delay
            length[queue] -= leaves
            busy[server] -= length[queue] == 0
            work[kept] = left
            tag[kept, 0], tag[kept, 1], tag[kept, 2] = queue, server, born
            kept = uint32(kept + (not leaves))
        resident = kept
    return tasks, finished, delays


@compiled
def _many(s, seed, episodes):
    none, no_actions = np.empty((0, 0)), np.empty((0, 0), np.int64)
    tasks = finished = delays = 0
    for episode in range(episodes):
        a, b, c = _play(s, seed + episode, none, none, no_actions)
        tasks, finished, delays = tasks + a, finished + b, delays + c
    return tasks, finished, delays


def run(settings=TANG, seed=0, episodes=1):
    """Return the share of tasks that are dropped, and the mean delay in slots of the others."""
    tasks, finished, delays = _many(settings, seed, episodes)
    return 1 - finished / max(tasks, 1), delays / max(finished, 1)
