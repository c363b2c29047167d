"""An independent simulator in plain Python: every piece of data is an entry in a deque."""

import math
import operator
from collections import deque

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

DUST, SIZE = 1e-9, operator.itemgetter(0)


def take(queue, amount):
    """Remove `amount` from the head of a queue of [size, content, slot]: (size, content) parts."""
    parts = []
    while queue and amount > 0:
        part = min(queue[0][0], amount)
        parts.append((part, queue[0][1]))
        queue[0][0] -= part
        amount -= part
        if queue[0][0] < 1e-13:
            queue.popleft()
    return parts


def expire(queue, joined_by):
    """Remove all that joined in or before a slot, and return its size."""
    dropped = 0
    while queue and queue[0][2] <= joined_by:
        dropped += queue.popleft()[0]
    return dropped


def size(parts):
    return sum(map(SIZE, parts))


class Hardware:
    """The energy keys of a world, for each device, in hertz, bits and seconds."""

    def __init__(self, world):
        ones = np.ones(len(world["device_type"]))
        local = world.get("local", {"frequency": 0, "cycles_per_bit": 1, "kappa": 0})
        self.hertz, self.kappa = 1e6 * ones * local["frequency"], ones * local["kappa"]
        self.transmit, self.seconds = ones * world.get("transmit_power", 0), world.get("slot", 1)
        self.budget = ones * world.get("power_budget", math.inf)
        self.hertz_per_mbit = 1e6 * ones * local["cycles_per_bit"] / self.seconds
        self.most = self.hertz / self.hertz_per_mbit

    def watts(self, computed, sent, rate):
        sending = np.divide(sent, rate, out=np.zeros(len(sent)), where=sent > 0)
        return self.kappa * (computed * self.hertz_per_mbit) ** 3 + self.transmit * sending


class Fifo:
    """The queues and the measures, whatever the policy."""

    def __init__(self, kind, servers, types, warmup=0, buffer=math.inf, hardware=None):
        self.kind, self.warmup, self.buffer, self.slot = kind, warmup, buffer, 0
        self.hardware = hardware or Hardware({"device_type": kind})
        self.computed, self.joules = np.zeros((2, len(kind)))
        self.devices = [deque() for _ in kind]
        self.vms = {(m, k): deque() for m in range(servers) for k in range(types)}
        self.arrived, self.dropped = np.zeros((2, len(kind)))
        self.vm_dropped, self.delivered = 0.0, []
        """Each amount that was served, with its device and the slots of its arrival and service."""

    def deliveries(self):
        """The amounts, devices and delays after the warm-up."""
        amount, device, born, slot = np.reshape(self.delivered, (-1, 4)).T
        counted = slot >= self.warmup
        return amount[counted], np.int64(device[counted]), np.int64(slot - born + 1)[counted]

    @property
    def served(self):
        amount, device, _ = self.deliveries()
        return np.bincount(device, amount, len(self.kind))

    @property
    def waits(self):
        amount, device, delay = self.deliveries()
        return np.bincount(device, amount * delay, len(self.kind))

    @property
    def worst(self):
        (amount, device, delay), worst = self.deliveries(), np.zeros(len(self.kind))
        np.maximum.at(worst, device, delay * (amount > DUST))
        return worst

    def punctuality(self, deadlines):
        """The share of the arrivals that was served within each device's deadline."""
        amount, device, delay = self.deliveries()
        punctual = np.bincount(device, amount * (delay <= deadlines[device]), len(self.kind))
        return {
            "on_time": punctual.sum() / self.arrived.sum(),
            "device_on_time": punctual / np.where(self.arrived > 0, self.arrived, np.inf),
        }

    def room(self, queue):
        return self.buffer - size(queue) if self.buffer < math.inf else math.inf

    def step(
        self,
        arrivals,
        server,
        offer,
        drop,
        service,
        vm_drop,
        admit=None,
        wait=math.inf,
        local=0,
        rate=None,
    ):
        """One slot. Returns each device's watts in it."""
        now, counts, batches = self.slot, self.slot >= self.warmup, {vm: [] for vm in self.vms}
        sent, computed, lost = np.zeros((3, len(self.kind)))
        rate, local = offer if rate is None else rate, np.minimum(local, self.hardware.most)
        # Python's own numbers are several times faster than NumPy's.
        admit = arrivals if admit is None else admit
        admit, server, offer, drop, local, service, vm_drop = (
            np.asarray(x).tolist() for x in (admit, server, offer, drop, local, service, vm_drop)
        )
        for n, (queue, kind) in enumerate(zip(self.devices, self.kind.tolist(), strict=True)):
            if server[n] >= 0:
                sent[n] = size(parts := take(queue, offer[n]))
                batches[server[n], kind] += [(x, n, t) for x, t in parts]
            for part, born in take(queue, local[n]):
                computed[n] += part
                self.delivered += part, n, born, now
            dropped = size(take(queue, drop[n])) + expire(queue, now - wait)
            joins = min(admit[n], self.room(queue))
            queue.append([joins, now, now])
            lost[n] = dropped - joins
        for (m, k), queue in self.vms.items():
            for part, pieces in take(queue, service[m][k]):
                for share, n, born in pieces:
                    self.delivered += share * part, n, born, now
            dropped, total = size(take(queue, vm_drop[m][k])), size(batches[m, k])
            dropped += expire(queue, now - wait)
            joins = min(total, self.room(queue))
            if total > 0:
                queue.append([joins, [(x / total, n, t) for x, n, t in batches[m, k]], now])
            self.vm_dropped += counts * (dropped + total - joins)
        self.arrived += counts * arrivals
        self.dropped += counts * (arrivals + lost)
        watts = self.hardware.watts(computed, sent, rate)
        self.computed += counts * computed
        self.joules += counts * watts * self.hardware.seconds
        self.slot += 1
        return watts

    def measures(self, weight=1.0, alpha=1.0):
        each, waits, worst = self.served, self.waits, self.worst
        slots, served, beta = self.slot - self.warmup, each.sum(), np.max(weight)
        types, (amount, _, delay) = sorted({k for _, k in self.vms}), self.deliveries()
        histogram = np.bincount(delay[amount > DUST] - 1, amount[amount > DUST], 1)

        def g(x):
            base = 1 + np.maximum(x, 0)
            value = np.log(base) if alpha == 1 else (base ** (1 - alpha) - 1) / (1 - alpha)
            return np.where(x < 0, beta * x, weight * value).sum()

        def percentile(share):
            return 1 + (histogram.cumsum() < share * served - DUST).sum() if histogram.any() else 0

        return {
            "utility": g(each / slots),
            "paper_utility": g((self.arrived - self.dropped) / slots)
            - beta * self.vm_dropped / slots,
            "arrived": self.arrived.sum(),
            "served": served,
            "dropped_device": self.dropped.sum(),
            "dropped_server": self.vm_dropped,
            "backlog": sum(map(size, [*self.devices, *self.vms.values()])),
            "delay_mean": waits.sum() / served if served else 0,
            "delay_max": worst.max(),
            "delay_p50": percentile(0.5),
            "delay_p95": percentile(0.95),
            "delay_p99": percentile(0.99),
            "drop_rate": (self.dropped.sum() + self.vm_dropped) / (self.arrived.sum() or 1),
            "fairness": served**2 / (each**2).sum() / len(self.kind) if served else 1,
            "type_served": [each[self.kind == k].sum() for k in types],
            "type_delay_max": [worst[self.kind == k].max(initial=0) for k in types],
            "type_delay_mean": [
                waits[self.kind == k].sum() / (each[self.kind == k].sum() or 1) for k in types
            ],
            "delay_histogram": histogram,
            "device_served": each,
            "device_delay_max": worst,
            "served_local": self.computed.sum(),
            "energy": self.joules.sum(),
            "device_power": self.joules / (slots * self.hardware.seconds),
        }


def replay(world, history, warmup=0):
    """The queues under the decisions of a recorded run."""
    kind, history = world["device_type"], jax.tree.map(lambda x: np.asarray(x[0]), history)
    fifo = Fifo(kind, *world["service"].shape[1:], warmup, hardware=Hardware(world))
    for t, (channel, server) in enumerate(zip(history.channel, history.server, strict=True)):
        fifo.step(
            *(world["arrivals"][t], server, history.sent[t], history.dropped[t]),
            *(world["service"][t], history.server_dropped[t]),
            local=0 if history.local is None else history.local[t],
            rate=world["capacity"][t, np.arange(len(kind)), channel, server],
        )
    return fifo


class EnergyQueue:
    """The energy queue and the savings of docs/background/policies.md, for g(x) = ln(1 + x)."""

    def __init__(self, hardware, epsilon, a_max, s_max):
        self.hardware, budget = hardware, hardware.budget
        hertz = np.minimum(hardware.hertz, np.cbrt(budget / hardware.kappa))
        computing = hertz / hardware.hertz_per_mbit
        sending = s_max * np.minimum(budget / hardware.transmit, 1)
        most, longest = (
            np.minimum(computing + sending, a_max),
            30 * budget + 4 * np.minimum(hardware.transmit, 24 * budget),
        )
        self.w = (epsilon + a_max) * np.log1p(most) / (budget * longest)
        margin = np.minimum(np.maximum(computing / 3, sending), most)
        self.debt = 0.9 * longest * margin / (1 + most) / np.log1p(most)
        self.income = budget * hardware.seconds
        self.joules = np.zeros(len(budget))
        """What each device has saved."""
        for n, peak in enumerate(hardware.kappa * hardware.hertz**3 + hardware.transmit):
            if peak <= budget[n]:
                self.debt[n] = 0
                self.joules[n] = 24 * self.income[n]

    def seconds_of_sending(self):
        return np.minimum(
            (self.joules + self.income) / self.hardware.transmit, self.hardware.seconds
        )

    def local(self, pressure, sending):
        """Where the slope of pressure * x - w * E * watts(x) is 0, or the joules run out."""
        hardware = self.hardware
        cost = 3 * self.w * self.debt * hardware.kappa * hardware.hertz_per_mbit**3
        wanted = np.minimum(np.sqrt((pressure + 1e-300) / (cost + 1e-300)), hardware.most)
        for_radio = np.where(sending, self.seconds_of_sending() * hardware.transmit, 0)
        left = self.joules + self.income - for_radio
        left[left < 1e-6 * (self.joules + self.income)] = 0
        hertz = np.cbrt(left / hardware.seconds / hardware.kappa)
        return np.minimum(wanted, hertz / hardware.hertz_per_mbit)

    def spend(self, watts):
        budget = self.hardware.budget
        shortfall = 1 - self.joules / (24 * self.income)
        self.debt = np.maximum(self.debt + watts - budget + 0.3 * budget * (shortfall - 0.6), 0)
        self.joules += self.income - watts * self.hardware.seconds
        self.joules = np.clip(self.joules, 0, 24 * self.income)


def device_drop(pressure, arrival, epsilon, weight, alpha, beta, most):
    if epsilon == 0 or pressure > beta * epsilon:
        return most
    if pressure == 0:
        return 0
    if alpha == 0:
        return arrival if pressure > weight * epsilon else 0
    keep = max((weight * epsilon / max(pressure, 1e-15)) ** (1 / alpha) - 1, 0)
    return min(max(arrival - keep, 0), most)


def todg(
    world,
    epsilon,
    delta,
    zeta,
    zeta_server=None,
    warmup=0,
    weight=1.0,
    alpha=1.0,
    drop_max=(0, 0),
    maxima=None,
    energy_aware=False,
):
    """Algorithm 1 on arrays shaped as for `Scenario.from_arrays`."""
    arrivals, capacity, service, kind = (
        world[k] for k in ("arrivals", "capacity", "service", "device_type")
    )
    slots, devices, channels, servers = capacity.shape
    limit = world.get("send_limit", np.full((slots, devices), np.inf))
    a_max, c_max = maxima or (arrivals.max(0), capacity.max())
    zeta_server = np.broadcast_to(zeta if zeta_server is None else zeta_server, service[0].shape)
    zeta, weight = np.broadcast_to(zeta, devices), np.broadcast_to(weight, devices)
    beta, most = float(weight.max()), np.maximum(np.maximum(a_max, zeta), drop_max[0])
    vm_most = np.maximum(max(c_max * channels, drop_max[1]), zeta_server)
    fifo = Fifo(kind, servers, service.shape[2], warmup, hardware=Hardware(world))
    energy = energy_aware and EnergyQueue(fifo.hardware, epsilon, a_max, capacity.max((0, 2, 3)))
    z, zs = np.zeros(devices), np.zeros(service[0].shape)
    for t in range(slots):
        pressure = np.array([size(queue) for queue in fifo.devices]) + z
        qs = np.reshape([size(queue) for queue in fifo.vms.values()], zs.shape)
        rate = np.minimum(capacity[t], limit[t][:, None, None])
        phi = (pressure[:, None] - qs[:, kind].T)[:, None] * rate
        airtime = np.ones(devices)
        if energy:
            airtime = energy.seconds_of_sending() / fifo.hardware.seconds
            phi -= (energy.w * energy.debt * fifo.hardware.transmit)[:, None, None]
            phi *= airtime[:, None, None]
        best, best_server = phi.max(2), phi.argmax(2)
        if t % delta == 0:
            pairs = zip(*linear_sum_assignment(-np.maximum(best, 0)), strict=True)
            held = [pair for pair in pairs if best[pair] > 0]
        server, speed = np.full(devices, -1), np.zeros(devices)
        for n, channel in held:
            if best[n, channel] > 0:
                server[n] = best_server[n, channel]
                speed[n] = rate[n, channel, server[n]]
        offer = speed * airtime
        local = energy.local(pressure, server >= 0) if energy else 0
        each = zip(*(x.tolist() for x in (pressure, arrivals[t], weight, most)), strict=True)
        drop = [device_drop(p, a, epsilon, w, alpha, beta, d) for p, a, w, d in each]
        vm_drop = np.where(qs + zs > beta * epsilon, vm_most, 0)
        watts = fifo.step(
            arrivals[t], server, offer, drop, service[t], vm_drop, local=local, rate=speed
        )
        if energy:
            energy.spend(watts)
        z, zs = (
            np.maximum(z - offer - local - drop + zeta, 0),
            np.maximum(zs - service[t] - vm_drop + zeta_server, 0),
        )

    def wait(burst, rate):
        return math.ceil((2 * beta * epsilon + burst + rate) / rate - 1e-12) if rate else math.inf

    bound = max(
        wait(a_max[n], zeta[n])
        + max(wait(c_max * channels, rate) for rate in zeta_server[:, kind[n]])
        + 1
        for n in range(devices)
    )
    return {**fifo.measures(weight, alpha), "delay_bound": bound}
