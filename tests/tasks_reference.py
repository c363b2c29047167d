"""An independent simulator of whole tasks, in plain Python: every task is an object in a list.

Amounts are in Mbit and Mcycles, speeds in Mbit/s and MHz, and times in seconds, as in a scenario's
keys. A task's place is 0 for its device, 1 to M for a server and M + 1 for the cloud. Servers
themselves count from 0.
"""

import dataclasses
import math
from collections import Counter, defaultdict, deque

from scipy.optimize import linear_sum_assignment

ROUNDING = 1e-9
"""A remainder below this share of the whole is rounding, which never costs a slot."""


@dataclasses.dataclass
class Setting:
    """What stays the same through a run."""

    slot: float
    slots: int
    devices: int
    servers: int
    local_frequency: list  # By device.
    kappa: list
    transmit_power: list
    edge_frequency: list  # By server.
    idle_power: list
    peak_power: list
    uplink: str = "private"  # Or "shared", "channels", or "stations".
    backhaul_rate: float | None = None
    latency: float = 0.0
    cloud_frequency: float | None = None
    downlink: float | None = None
    late_sharer: bool = False


@dataclasses.dataclass
class Conditions:
    """What the world is like in one slot."""

    rates: list  # By device, channel and server. Without channels there is one entry for them.
    in_range: list  # By device and server.
    up: list  # By server.
    nearest: list  # By device.

    def reaches(self, device, server):
        return self.in_range[device][server] and self.up[server]


@dataclasses.dataclass
class Task:
    """A task, where it is on its route, and how it ended."""

    slot: int
    device: int
    size: float
    cycles_per_bit: float
    deadline: int  # In slots.
    result: float = 0.0

    place: int | None = None
    stage: str | None = None
    work: float = 0.0  # All that the stage has to do.
    left: float = 0.0
    cycles_left: float = 0.0
    server: int | None = None  # The one that has it, or that it is sent to.
    link: tuple | None = None  # The backhaul link that carries it.
    after_link: str | None = None  # The stage that follows the backhaul.
    ready: int = 0  # The first slot after its latency.

    delay: int | None = None
    dropped_at: str | None = None
    energy: float = 0.0

    @property
    def cycles(self):
        return self.size * self.cycles_per_bit

    @property
    def last_slot(self):
        return self.slot + self.deadline - 1


def whole_slots(seconds, slot):
    """Return the number of whole slots in a time, where 0.3 / 0.1 is 3."""
    return math.floor(seconds / slot + ROUNDING)


class Simulator:
    """One run.

    `place(task, slot)` is the policy. `on_handover(task, slot)` answers "forward", "migrate" or
    "drop". Channels tie when each would end an upload, so `favour(Mbit in a slot)` gives a factor
    on a channel's weight.
    """

    def __init__(self, setting, place, on_handover=None, favour=None):
        self.setting = setting
        self.place = place
        self.on_handover = on_handover
        self.favour = favour
        self.latency = math.ceil(setting.latency / setting.slot - ROUNDING)
        self.cloud = setting.servers + 1
        self.alive = []  # In the order in which they entered.
        self.ghosts = []  # The (server, device) of last slot's late sharers.
        self.nearest = None
        self.handovers = 0
        self.migrations = 0
        self.server_energy = sum(setting.idle_power) * setting.slot * setting.slots
        self.offered = 0  # The shares of a slot that tasks were given.
        self.used = 0.0  # How much of those they used.

    def run(self, tasks, conditions):
        """Play until every task has ended. `conditions(slot)` describes a slot."""
        waiting = [deque() for _ in range(self.setting.devices)]
        for task in sorted(tasks, key=lambda task: task.slot):
            waiting[task.device].append(task)
        slot = 0
        while slot < self.setting.slots or self.alive or any(waiting):
            now = conditions(slot)
            self.move(slot, now)
            for line in waiting:
                if line and line[0].slot <= slot:
                    self.enter(line.popleft(), slot)
            self.serve(slot, now)
            for task in list(self.alive):
                if slot >= task.last_slot:
                    self.drop(task, slot)
            slot += 1
        return self

    def move(self, slot, now):
        """Hand over the tasks of the devices whose nearest server has changed."""
        before = self.nearest
        self.nearest = now.nearest
        if before is None or self.setting.backhaul_rate is None:
            return
        moved = [old != new for old, new in zip(before, now.nearest, strict=True)]
        if slot < self.setting.slots:
            self.handovers += sum(moved)
        for task in list(self.alive):
            at_server = task.stage == "server" and task.ready <= slot
            if not (moved[task.device] and at_server) or task.server == now.nearest[task.device]:
                continue
            choice = self.on_handover(task, slot)
            if choice == "drop":
                task.stage = "handover"
                self.drop(task, slot)
            elif choice == "migrate":
                self.migrations += 1
                task.cycles_left = task.left
                self.send(task, ("out of", task.server), task.size, "server")
                task.server = now.nearest[task.device]

    def enter(self, task, slot):
        task.place = self.place(task, slot)
        task.cycles_left = task.cycles
        self.alive.append(task)
        if task.place == 0:
            self.begin(task, "processor", task.cycles)
        else:
            self.begin(task, "uplink", task.size)
        if slot > task.last_slot:
            self.drop(task, slot)

    def begin(self, task, stage, work):
        task.stage = stage
        task.work = work
        task.left = work

    def send(self, task, link, amount, after_link):
        self.begin(task, "backhaul", amount)
        task.link = link
        task.after_link = after_link

    def radio_server(self, task):
        """Return the server that a task's device talks to."""
        if self.setting.backhaul_rate is None:
            return task.place - 1
        return self.nearest[task.device]

    def oldest(self, slot):
        """Return, for each queue, the oldest task of each device that is there."""
        heads = defaultdict(dict)
        for number, task in enumerate(self.alive):
            if task.ready > slot:
                continue
            queue = {
                "processor": task.device,
                "uplink": task.device,
                "downlink": task.device,
                "backhaul": task.link,
                "server": task.server,
                "cloud": number,
            }[task.stage]
            heads[task.stage, queue].setdefault(task.device, task)
        return heads

    def serve(self, slot, now):
        """Share out every resource as the slot starts, and only then do the work."""
        setting = self.setting
        grants = []  # A task, its resource's full speed, and its share of the slot.
        senders = []
        for (stage, queue), heads in self.oldest(slot).items():
            for task in heads.values():
                if stage == "processor":
                    grants.append((task, setting.local_frequency[task.device], 1))
                elif stage == "cloud":
                    grants.append((task, setting.cloud_frequency, 1))
                elif stage == "backhaul":
                    grants.append((task, setting.backhaul_rate, 1 / len(heads)))
                elif stage == "server":
                    late = {device for server, device in self.ghosts if server == queue}
                    if now.up[queue]:
                        share = 1 / len(heads.keys() | late)
                        grants.append((task, setting.edge_frequency[queue], share))
                elif now.reaches(task.device, self.radio_server(task)):
                    if stage == "downlink":
                        grants.append((task, setting.downlink, 1))
                    else:
                        senders.append(task)
        grants += self.share_uplinks(senders, now)
        self.ghosts = []
        for task, speed, share in grants:
            if speed > 0:
                self.work_on(task, speed, share, slot)

    def share_uplinks(self, senders, now):
        """Return the grants of the tasks that could be sent in this slot."""
        if self.setting.uplink == "channels":
            return self.share_channels(senders, now)
        if self.setting.uplink == "stations":
            # Each station is a network of its own.
            stations = defaultdict(list)
            for task in senders:
                stations[self.radio_server(task)].append(task)
            return [grant for own in stations.values() for grant in self.share_channels(own, now)]
        sharers = Counter(self.radio_server(task) for task in senders)
        grants = []
        for task in senders:
            server = self.radio_server(task)
            share = 1 / sharers[server] if self.setting.uplink == "shared" else 1
            grants.append((task, now.rates[task.device][0][server], share))
        return grants

    def share_channels(self, senders, now):
        if not senders:
            return []
        rates = []
        weights = []
        for task in senders:
            rates.append([link[self.radio_server(task)] for link in now.rates[task.device]])
            amounts = [rate * self.setting.slot for rate in rates[-1]]
            weights.append([min(sent / task.left, 1) * self.favour(sent) for sent in amounts])
        pairs = zip(*linear_sum_assignment(weights, maximize=True), strict=True)
        return [(senders[row], rates[row][channel], 1) for row, channel in pairs]

    def work_on(self, task, speed, share, slot):
        setting = self.setting
        most = speed * share * setting.slot
        ends = task.left <= most + ROUNDING * task.work
        done = task.left if ends else most
        task.left -= done
        seconds = done / speed
        self.offered += 1
        self.used += done / most
        if task.stage == "processor":
            task.energy += setting.kappa[task.device] * (1e6 * speed) ** 2 * 1e6 * done
        elif task.stage == "uplink":
            task.energy += setting.transmit_power[task.device] * seconds
        elif task.stage == "server":
            watts = setting.peak_power[task.server] - setting.idle_power[task.server]
            self.server_energy += watts * seconds
        if ends:
            self.advance(task, slot)

    def advance(self, task, slot):
        """Take a task whose stage ended in this slot to its next one."""
        task.ready = slot + 1
        if task.stage == "uplink":
            self.after_upload(task, slot)
        elif task.stage == "backhaul":
            task.ready += self.latency
            work = task.result if task.after_link == "downlink" else task.cycles_left
            self.begin(task, task.after_link, work)
        elif task.stage in ("server", "cloud") and task.result > 0:
            self.send_result(task)
        else:
            task.delay = slot - task.slot + 1
            self.remove(task)

    def after_upload(self, task, slot):
        entry = self.radio_server(task)
        if task.place == self.cloud:
            self.send(task, ("out of", entry), task.size, "cloud")
            return
        task.server = task.place - 1
        if task.server != entry:
            self.send(task, ("out of", entry), task.size, "server")
            return
        self.begin(task, "server", task.cycles)
        if self.setting.late_sharer and slot == task.last_slot:
            self.ghosts.append((task.server, task.device))

    def send_result(self, task):
        exit_server = self.radio_server(task)
        if task.stage == "cloud":
            self.send(task, ("into", exit_server), task.result, "downlink")
        elif task.server != exit_server:
            self.send(task, ("out of", task.server), task.result, "downlink")
        else:
            self.begin(task, "downlink", task.result)

    def drop(self, task, slot):
        """End a task that is lost, at the stage that it would be in next slot."""
        task.delay = task.deadline
        task.dropped_at = "backhaul" if task.ready > slot + 1 else task.stage
        self.remove(task)

    def remove(self, task):
        self.alive = [other for other in self.alive if other is not task]
