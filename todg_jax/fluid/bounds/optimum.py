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

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from todg_jax._arrays import entries, round_up
from todg_jax._checks import whole
from todg_jax._tracing import as_arrays
from todg_jax._types import Numbers, PerDevice, PerVM, Real, Tree
from todg_jax.analysis.limits import require_network
from todg_jax.backends.options import jitted
from todg_jax.backends.serial.backend import COMPILER_OPTIONS, Serial
from todg_jax.core.backend import Backend
from todg_jax.engine.choice import for_default_device
from todg_jax.engine.job import make_job
from todg_jax.engine.sharing import shared_shapes
from todg_jax.fluid.bounds import descent, sampling
from todg_jax.fluid.bounds.hindsight import deadline_bound
from todg_jax.fluid.grants import channel_weights, links_over
from todg_jax.fluid.network import Network, network_of
from todg_jax.fluid.only import require_fluid
from todg_jax.fluid.padding import padded
from todg_jax.fluid.policies.todg import TODG
from todg_jax.fluid.scenario import Scenario
from todg_jax.matching.auction import TOLERANCE
from todg_jax.matching.matchers import solver
from todg_jax.world.draws import first_draws
from todg_jax.world.power import charge
from todg_jax.world.processes import Replay
from todg_jax.world.seats import Server
from todg_jax.world.world import Shape

_STEPS = 400
"""The steps in which Adam looks for the prices."""
_BISECTIONS = 50
"""They narrow a price down to about the last digit of a float64."""
_LINKS_PER_STEP = 500_000
_MOST_BATCH = 32
"""A step samples as many slots as have about `_LINKS_PER_STEP` links, but no more than this."""
_SAMPLED_LINKS = 3e7
"""The links in all the slots that are searched for rare good ones."""
_LINKS_PER_SLOT = 100
"""A slot costs about as much as so many more links."""
_STANDARD_ERRORS = 3
_UNSEEN = 3
"""Slots of a kind that no sample met are, at 95% confidence, fewer than 3 in as many as it has."""


class _Prices(NamedTuple):
    device: PerDevice
    vm: PerVM
    budget: PerDevice
    """The price of a device's whole power budget, in utility."""


class _Terms(NamedTuple):
    """The parts of the bound, at good prices."""

    without_channels: Real
    """Another bound, which is exact if the links are no limit."""
    priced: Real
    """The terms of the devices and the VMs."""
    matchings: Array
    """The weight of the best matching in each sampled slot."""
    best_matching: Real
    """The most that a matching could weigh in any slot."""


def _mean_rates(scenario: Scenario, network: Network) -> tuple[PerDevice, PerVM]:
    """Return the most that each device can offer and each VM can serve, per slot on average."""
    arrivals, service = sampling.mean_rates(scenario)
    sendable = network.send_max
    if scenario.send_limit is not None:
        sendable = jnp.minimum(sendable, scenario.send_limit.mean())
    return jnp.minimum(arrivals, sendable + network.power.local_affordable), service


def _total(network: Network, values: PerDevice | PerVM) -> Real:
    """Sum an array in an order that padding does not change."""
    for _ in values.shape:
        values = network.loops.sum_rows(values)
    return values


def _watt_price(network: Network, prices: _Prices) -> PerDevice:
    return jnp.where(network.power.budget > 0, prices.budget / network.power.budget, jnp.inf)


def _priced(
    network: Network, offer: PerDevice, service: PerVM, prices: _Prices
) -> tuple[Real, PerDevice, PerDevice]:
    """Return the terms of devices and VMs, what each device wants served, and what it computes."""
    wanted = network.utility.demand(1.0, prices.device, offer)
    watt_price = _watt_price(network, prices)
    local = jnp.minimum(network.power.best_local(prices.device, watt_price), offer)
    surplus = network.utility(wanted) - prices.device * (wanted - local)
    surplus += prices.budget - charge(watt_price, network.power.of_computing(local))
    return _total(network, surplus) + _total(network, prices.vm * service), wanted, local


def _without_channels(network: Network, offer: PerDevice, service: PerVM) -> Real:
    """Return the exact optimum if sending were free. It has one price for each task type."""
    local = jnp.minimum(network.power.local_affordable, offer)
    sum_rows = network.loops.sum_rows

    def sent(price: Array) -> PerDevice:
        return jnp.maximum(network.utility.demand(1.0, network.per_device(price), offer) - local, 0)

    def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        too_cheap = sum_rows(jnp.where(network.of_type, sent(middle), 0).T) > sum_rows(service)
        return jnp.where(too_cheap, middle, low), jnp.where(too_cheap, high, middle)

    # At the utility's greatest slope, beta, no device wants anything.
    zeros = jnp.zeros(network.types)
    _, price = lax.fori_loop(0, _BISECTIONS, bisect, (zeros, zeros + network.utility.beta))
    surplus = network.utility(local + sent(price)) - network.per_device(price) * sent(price)
    return _total(network, surplus) + _total(network, price * service)


def _best_slot(
    scenario: Scenario, network: Network, backend: Backend, prices: _Prices, sample: Array
) -> tuple[Real, PerDevice, PerVM]:
    """Match one seed's slot. Return the weight, and what each device sends and each VM gets."""
    cost = charge(_watt_price(network, prices), network.power.transmit)
    draws = first_draws(scenario, *sample)
    match = solver("auction", None, backend)

    def weigh(server: Server, rate: PerDevice) -> PerDevice:
        return (prices.device - network.at_vm(prices.vm, server)) * rate - cost

    held = backend.stored(lambda: match(channel_weights(scenario, draws, weigh, backend)).channel)
    _, server, sent = links_over(scenario, draws, weigh, held, backend)
    vm_price = entries(prices.vm.ravel(), network.vm_of(jnp.maximum(server, 0)))
    gain = (prices.device - vm_price) * sent
    weight = _total(network, jnp.where(server >= 0, gain - cost, 0))
    return weight, sent, network.per_vm(server, sent)


def _terms(backend: Backend, scenario: Scenario, samples: Array) -> _Terms:
    """Find good prices on the first `_STEPS` batches of samples, and measure the others at them.

    `samples` has a seed and a slot on its last axis: (batches, size, 2).
    """
    network = network_of(scenario).replace(loops=backend)
    power = network.power
    offer, service = _mean_rates(scenario, network)
    # Prices are in units of the utility's mean slope at half load, so that any scale is alike.
    most = jnp.minimum(offer, power.affordable(network.send_max))
    devices = network.extent.devices
    slopes = network.utility.slope(most / 2) * (jnp.arange(len(most)) < devices)
    scale = _total(network, slopes) / devices
    units = _Prices(device=scale, vm=scale, budget=scale * most / 2)
    start = _Prices(
        jnp.full_like(offer, scale), jnp.full_like(service, scale / 2), units.budget / 2
    )
    optimiser = descent.adam(0.05, _STEPS, momentum=0.9)

    def descend(carry: tuple[_Prices, Tree], batch: Array) -> tuple[tuple[_Prices, Tree], Array]:
        prices, memory = carry
        best = functools.partial(_best_slot, scenario, network, backend, prices)
        weights, sent, received = backend.map(best, batch)
        _, wanted, local = _priced(network, offer, service, prices)
        watts = power.of_computing(local) + power.transmit * (sent > 0).mean(0)
        # The bound's slope in a price is what is left over of the thing that it prices.
        spare = _Prices(
            device=sent.mean(0) + local - wanted,
            vm=service - received.mean(0),
            budget=jnp.where(power.budget > 0, 1 - watts / power.budget, 1),
        )
        steps, memory = optimiser.update(spare, memory)
        return (descent.moved(prices, steps, units), memory), weights

    (prices, _), weights = lax.scan(descend, (start, optimiser.init(start)), samples)
    best = jnp.maximum(prices.device - network.per_device(prices.vm.min(0)), 0) * network.send_max
    return _Terms(
        without_channels=_without_channels(network, offer, service),
        priced=_priced(network, offer, service, prices)[0],
        matchings=weights[_STEPS:],
        best_matching=jnp.minimum(best.sum(), best.max() * network.all_channels),
    )


def _batch(scenario: Scenario) -> int:
    """Count the slots that a step samples: a power of two, so that networks share programs."""
    slots = np.clip(_LINKS_PER_STEP // scenario.links, 1, _MOST_BATCH)
    return 1 << int(slots - 1).bit_length()


def _bound(scenario: Scenario, end: int | None, shape: Shape | None) -> float:
    """Bound a run up to the slot `end`, or an endless one."""
    size = _batch(scenario)
    span = end or sampling.period(scenario)
    exact = isinstance(scenario.capacity, Replay)
    spiky = sampling.hides_rare_slots(scenario)
    rng = np.random.default_rng(0)
    searched = rng.permutation(sampling.spread(span, _STEPS * size, rng))
    if exact:
        measured = np.arange(span)
    elif spiky:
        affordable = int(_SAMPLED_LINKS / (scenario.links + _LINKS_PER_SLOT))
        measured = sampling.spread(span, max(len(searched), affordable), rng)
    else:
        measured = sampling.spread(span, len(searched), rng)
    count = len(measured)
    # The last batch is filled with repeats, which are dropped again below.
    slots = np.concatenate([searched, np.resize(measured, round_up(count, size))])
    samples = np.stack([np.arange(len(slots)), slots], 1).astype(np.int32).reshape(-1, size, 2)

    world = sampling.over(scenario, end) if shape is None else padded(scenario, shape)
    program = jitted(_terms, 1, COMPILER_OPTIONS)
    terms = program(for_default_device(), as_arrays(world.for_compilation()), samples)
    terms = _Terms(*(np.asarray(term, np.float64) for term in terms))  # type: ignore[arg-type]
    weights = terms.matchings.ravel()[:count]
    margin: Numbers = 0
    if not exact:
        margin += _STANDARD_ERRORS * weights.std() / np.sqrt(count)
    if spiky and not exact:
        margin += _UNSEEN * terms.best_matching / count
    # The auction may fall short of the best matching by its tolerance.
    with_channels = terms.priced + (weights.mean() + margin) * (1 + TOLERANCE)
    bound = np.minimum(with_channels, terms.without_channels)
    if np.isnan(bound):
        raise ValueError("a process of your own left the range from 0 to its maximum")
    return float(bound)


def optimum(scenario: Scenario, deadline: int | None = None) -> float:
    """Return an upper bound on any policy's long-run `utility`, in the fluid model.

    It is exact when arrivals and servers are the only limits. When links are, their part is
    sampled over the whole period of traces and movement, and a margin for the sampling is added.

    Args:
        scenario: With power budgets, the bound is for the policies that keep them.
        deadline: Bound only the policies that serve nothing later than so many slots, even with
            hindsight. That takes a few seconds. If the world changes too slowly for a sample to
            stand for all of it, the deadline is left out of the bound.

    >>> import todg_jax as todg
    >>> round(todg.optimum(todg.scenario("paper", devices=9, channels=4, servers=2)), 2)
    3.08
    """
    require_fluid(
        "optimum",
        scenario,
        "it bounds the utility of data that can be split at will; compare policies in a sweep",
    )
    # The optimum of a network that is too large to simulate would take hours, if it fitted.
    require_network(make_job(scenario, TODG(), np.zeros(1, np.uint32), slots=1))
    within_deadline = np.inf
    if deadline is not None:
        within_deadline = deadline_bound(scenario, whole("deadline", deadline, 3))
    return min(optimum_in(scenario, None), within_deadline)


def optimum_in(scenario: Scenario, shape: Shape | None) -> float:
    """Return `optimum`, from the program for one of `optimum_shapes`."""
    ends: Sequence[int | None] = sampling.ends(scenario) or [None]
    return max(_bound(scenario, end, shape) for end in ends)


def optimum_shapes(scenarios: Sequence[Scenario]) -> list[Shape | None]:
    """Choose the padded shapes in which the optima of these scenarios are found soonest."""

    def kind(scenario: Scenario) -> int | None:
        """Return what scenarios need in common to share a program, or None if one cannot."""
        if isinstance(for_default_device(), Serial) and not sampling.hides_rare_slots(scenario):
            return _batch(scenario)
        return None

    slots = (2 * _STEPS * _batch(scenario) for scenario in scenarios)
    return shared_shapes(scenarios, map(kind, scenarios), slots)
