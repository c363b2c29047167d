"""`reference.todg` for many worlds at once, in NumPy, at delta 1 and with two measures."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def flows(arrivals, capacity, service, kind, epsilon, zeta, a_max):
    """What leaves each queue in each slot. Arrays are (slots, runs, ...), and c_max is 1."""
    runs, devices, channels, _ = capacity.shape[1:]
    q, z = np.zeros((2, runs, devices))
    qs, zs = np.zeros((2, *service.shape[1:]))
    most = np.maximum(a_max, zeta)
    for arrived, links, speed in zip(arrivals, capacity, service, strict=True):
        pressure = q + z
        phi = (pressure[..., None] - qs[..., kind].swapaxes(1, 2))[:, :, None] * links
        best, offer = phi.max(3).clip(0), np.zeros((*q.shape, qs.shape[1]))
        pairs = np.array([linear_sum_assignment(weights, maximize=True) for weights in best])
        held = np.arange(runs)[:, None], pairs[:, 0], pairs[:, 1]
        server = phi.argmax(3)[held]
        offer[*held[:2], server] = links[*held, server] * (best[held] > 0)
        keep = (epsilon / np.maximum(pressure, 1e-15) - 1).clip(0)
        drop = np.where(pressure > epsilon, most, (arrived - keep).clip(0, most))
        vm_drop = np.where(qs + zs > epsilon, channels, 0)

        sent, served = np.minimum(offer, q[..., None]), np.minimum(speed, qs)
        dropped, lost = np.minimum(drop, q - sent.sum(2)), np.minimum(vm_drop, qs - served)
        yield sent, dropped, served, lost
        q = q - sent.sum(2) - dropped + arrived
        qs = qs - served - lost + sent.swapaxes(1, 2) @ np.eye(qs.shape[2])[kind]
        z = (z - offer.sum(2) - drop + zeta).clip(0)
        zs = (zs - speed - vm_drop + zeta).clip(0)


def carried(joined, content, moved, dropped):
    """Of something that is spread evenly through each slot's piece, what moves on in each slot."""
    ends, totals = (np.append(0, x.cumsum()) for x in (joined, content))
    head = (moved + dropped).cumsum() - moved - dropped
    return np.interp(head + moved, ends, totals) - np.interp(head, ends, totals)


def measures(arrivals, kind, sent, dropped, served, lost):
    """One run's utility and mean delay."""
    slot, total = np.arange(len(arrivals)), sent.sum(2)
    each = zip(arrivals.T, total.T, dropped.T, strict=True)
    births = np.transpose([carried(a, a * slot, *leaving) for a, *leaving in each])
    delivered, waits = np.zeros(len(kind)), served.sum((1, 2)) @ (slot + 1)
    for m, k in np.ndindex(served.shape[1:]):
        parts, leaving = sent[..., m] * (kind == k), (served[:, m, k], lost[:, m, k])
        waits -= carried(parts.sum(1), (births * (parts > 0)).sum(1), *leaving).sum()
        delivered += [carried(parts.sum(1), part, *leaving).sum() for part in parts.T]
    return np.log1p(delivered / len(slot)).sum(), waits / delivered.sum()


def todg(worlds, epsilon, zeta, a_max):
    """The utility and the mean delay in each world: (runs, 2)."""
    names, kind = ("arrivals", "capacity", "service"), worlds[0]["device_type"]
    arrays = [np.stack([world[name] for world in worlds], 1) for name in names]
    tables = [np.stack(x, 1) for x in zip(*flows(*arrays, kind, epsilon, zeta, a_max), strict=True)]
    runs = zip(worlds, *tables, strict=True)
    return np.array([measures(world["arrivals"], kind, *own) for world, *own in runs])
