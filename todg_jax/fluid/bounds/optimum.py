"""An upper bound on the long-run utility of any policy, by Lagrangian duality.

Give each device's throughput a price, and each VM's service. Then, for any such prices,

    sum over devices of max(g(x) - price * x) for x up to the mean arrival rate
    + sum over VMs of price * mean service
    + the expected maximum-weight matching, with weights (device's price - VM's price) * rate

is at least the utility of every policy. With energy, a price on each device's watts joins them, and
the device also computes whatever pays at its two prices.
The code looks for prices that make this small.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import entries, row
from todg_jax._checks import is_traced, whole
from todg_jax._tracing import as_arrays
from todg_jax._types import PerDevice, PerVM, Real, Tree, Whole
from todg_jax.analysis.limits import require_network
from todg_jax.backends.options import jitted
from todg_jax.backends.serial.backend import COMPILER_OPTIONS, Serial
from todg_jax.core.backend import Backend
from todg_jax.engine.choice import for_default_device
from todg_jax.engine.job import make_job
from todg_jax.engine.sharing import shared_shapes
from todg_jax.fluid.bounds import sampling
from todg_jax.fluid.bounds.hindsight import deadline_bound
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.padding import padded
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.auction import TOLERANCE
from todg_jax.world.draws import first_draws
from todg_jax.world.links import best_links, best_weights
from todg_jax.world.power import charge
from todg_jax.world.processes import Replay
from todg_jax.world.world import Shape

_STEPS = 400
_SAMPLED_LINKS = 3e7
"""In all the slots that measure the links' term. A slot costs about as much as 100 more links."""


class _Prices(NamedTuple):
    device: PerDevice
    vm: PerVM
    budget: PerDevice
    """That of a device's whole power budget, in utility."""


def _mean_rates(scenario: Scenario, network: Network) -> tuple[Array, Array]:
    """The most that each device can offer and each VM can serve, per slot on average."""
    (arrivals, service), sendable = sampling.mean_rates(scenario), network.send_max
    if scenario.send_limit is not None:
        sendable = jnp.minimum(sendable, scenario.send_limit.mean())
    return jnp.minimum(arrivals, sendable + network.power.local_affordable), service


def _total(network: Network, values: PerDevice | PerVM) -> Real:
    """A sum that padding does not change."""
    for _ in values.shape:
        values = network.loops.sum_rows(values)
    return values


def _watt_price(network: Network, prices: _Prices) -> PerDevice:
    return jnp.where(network.power.budget > 0, prices.budget / network.power.budget, jnp.inf)


def _priced(
    network: Network, offer: Array, service: Array, prices: _Prices
) -> tuple[Real, PerDevice, PerDevice]:
    """The bound's terms but the matching's; and what each device wants served, and computes."""
    wanted, price = network.utility.demand(1.0, prices.device, offer), _watt_price(network, prices)
    local = jnp.minimum(network.power.best_local(prices.device, price), offer)
    surplus = network.utility(wanted) - prices.device * (wanted - local)
    surplus += prices.budget - charge(price, network.power.of_computing(local))
    return _total(network, surplus) + _total(network, prices.vm * service), wanted, local


def _without_channels(network: Network, offer: Array, service: Array) -> Array:
    """The exact optimum if sending were free: one price for each type, found by bisection."""
    local, sum_rows = jnp.minimum(network.power.local_affordable, offer), network.loops.sum_rows

    def sent(price: Array) -> PerDevice:
        return jnp.maximum(network.utility.demand(1.0, network.per_device(price), offer) - local, 0)

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = sum_rows(jnp.where(network.of_type, sent(middle), 0).T) > sum_rows(service)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    zeros = jnp.zeros(network.types)
    price = lax.fori_loop(0, 50, narrow, (zeros, zeros + network.utility.beta))[1]
    surplus = network.utility(local + sent(price)) - network.per_device(price) * sent(price)
    return _total(network, surplus) + _total(network, price * service)


def _best_slot(
    scenario: Scenario, network: Network, backend: Backend, prices: _Prices, sample: Array
) -> tuple[Real, PerDevice, PerVM]:
    """The best matching for one seed and slot: its weight, and what each device and VM moves."""
    cost = charge(_watt_price(network, prices), network.power.transmit)
    draws, margin = first_draws(scenario, *sample), prices.device - network.per_device(prices.vm)

    def weigh(server: Whole, rate: PerDevice) -> PerDevice:
        return row(margin, server) * rate - cost

    channel = backend.stored(
        lambda: backend.auction(best_weights(scenario, draws, weigh, backend)).channel
    )
    server, sent = best_links(scenario, draws, weigh, channel, backend)
    gain = entries(margin, jnp.maximum(server, 0), jnp.arange(len(sent), dtype=jnp.int32)) * sent
    return (
        _total(network, jnp.where(server >= 0, gain - cost, 0)),
        sent,
        network.per_vm(server, sent),
    )


def _terms(backend: Backend, scenario: Scenario, samples: Array) -> tuple[Array, ...]:
    """The bound without channels; and at good prices, the bound's first two terms, the third in
    each sample, and the most that a sample could give.

    Samples come in batches, (batches, size, 2). The first `_STEPS` serve to find the prices.
    """
    import optax

    network = network_of(scenario).replace(loops=backend)
    offer, service = _mean_rates(scenario, network)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, _STEPS), b2=0.95, eps=1e-20)

    def descend(carry: tuple[_Prices, Tree], batch: Array) -> tuple[tuple[_Prices, Tree], Array]:
        """After `_STEPS` the schedule is at 0, and the prices rest."""
        prices, memory = carry
        best = functools.partial(_best_slot, scenario, network, backend, prices)
        weights, sent, received = backend.map(best, batch)
        _, wanted, local = _priced(network, offer, service, prices)
        watts = power.of_computing(local) + power.transmit * (sent > 0).mean(0)
        spare = jnp.where(power.budget > 0, 1 - watts / power.budget, 1)
        slope = _Prices(sent.mean(0) + local - wanted, service - received.mean(0), spare)
        steps, memory = optimiser.update(slope, memory)
        moved = jax.tree.map(
            lambda x, step, unit: jnp.maximum(x + unit * step, 0), prices, steps, units
        )
        return (moved, memory), weights

    power, real = network.power, network.extent
    most = jnp.minimum(offer, power.affordable(network.send_max))
    slopes = network.utility.slope(most / 2) * (jnp.arange(len(most)) < real.devices)
    scale = _total(network, slopes) / real.devices
    units = _Prices(scale, scale, scale * most / 2)
    start = _Prices(
        jnp.full_like(offer, scale), jnp.full_like(service, scale / 2), units.budget / 2
    )
    (prices, _), weights = lax.scan(descend, (start, optimiser.init(start)), samples)
    best = jnp.maximum(prices.device - network.per_device(prices.vm).min(0), 0) * network.send_max
    return (
        _without_channels(network, offer, service),
        _priced(network, offer, service, prices)[0],
        weights[_STEPS:],
        jnp.minimum(best.sum(), best.max() * network.channels),
    )


def _links(scenario: Scenario) -> int:
    return scenario.devices * scenario.channels * scenario.servers


def _batch(scenario: Scenario) -> int:
    """The slots that are sampled in each step: a power of two, so that networks share programs."""
    return 1 << int(np.clip(500_000 // _links(scenario), 1, 32) - 1).bit_length()


def _bound(scenario: Scenario, end: int | None, shape: Shape | None) -> float:
    """For a run up to the slot `end`, or for an endless one."""
    links, size, rng = _links(scenario), _batch(scenario), np.random.default_rng(0)
    span, exact = end or sampling.period(scenario), isinstance(scenario.capacity, Replay)
    spiky = sampling.hides_rare_slots(scenario)
    count = span if exact else max(_STEPS * size, spiky * int(_SAMPLED_LINKS / (links + 100)))
    slots = np.concatenate(
        [
            rng.permutation(sampling.spread(span, _STEPS * size, rng)),
            np.resize(
                np.arange(span) if exact else sampling.spread(span, count, rng),
                count + -count % size,
            ),
        ]
    )
    samples = np.stack([np.arange(len(slots)), slots], 1).astype(np.int32).reshape(-1, size, 2)
    world = sampling.over(scenario, end) if shape is None else padded(scenario, shape)
    world = as_arrays(world.for_compilation())
    terms = jitted(_terms, 1, COMPILER_OPTIONS)(for_default_device(), world, samples)
    without_channels, priced, weights, most = (np.asarray(term, np.float64) for term in terms)
    weights = weights.ravel()[:count]
    # Slots of a kind that no sample met are, at 95% confidence, fewer than 3 in `count`.
    margin = 0 if exact else 3 * weights.std() / np.sqrt(count) + spiky * 3 * most / count
    bound = np.minimum(priced + (weights.mean() + margin) * (1 + TOLERANCE), without_channels)
    if np.isnan(bound):
        raise ValueError("a process of your own left the range from 0 to its maximum")
    return float(bound)


def optimum(scenario: Scenario, deadline: int | None = None) -> float:
    """An upper bound on any policy's long-run `utility`.

    It is exact when arrivals and servers are the only limits. When links are, their part is
    sampled over the whole period of traces and movement, and a margin for the sampling is added.

    With a `deadline` in slots it bounds the policies that serve nothing later than that, even with
    hindsight. That takes a few seconds. If the world changes too slowly for a sample to stand for
    all of it, the deadline is left out of the bound.

    >>> import todg_jax as todg
    >>> round(optimum(todg.scenario("paper")), 3)
    9.405
    """
    if not isinstance(scenario, Scenario) or is_traced(scenario):
        raise ValueError("optimum needs a Scenario, and cannot run under jit, vmap or grad")
    # The optimum of a network that is too large to simulate would take hours, if it fitted.
    require_network(make_job(scenario, TODG(), np.zeros(1, np.uint32), slots=1))
    if deadline is None:
        return optimum_in(scenario, None)
    within = deadline_bound(scenario, whole("deadline", deadline, 3))
    return min(optimum_in(scenario, None), within)


def optimum_in(scenario: Scenario, shape: Shape | None) -> float:
    """`optimum`, from the program for one of `optimum_shapes`."""
    return max(_bound(scenario, end, shape) for end in sampling.ends(scenario) or [None])  # type: ignore[list-item]


def optimum_shapes(scenarios: Sequence[Scenario]) -> list[Shape | None]:
    """The shapes in which the optima of these scenarios are found soonest."""
    serial = isinstance(for_default_device(), Serial)
    kinds = (
        _batch(each) if serial and not sampling.hides_rare_slots(each) else None
        for each in scenarios
    )
    return shared_shapes(scenarios, kinds, (2 * _STEPS * _batch(each) for each in scenarios))
