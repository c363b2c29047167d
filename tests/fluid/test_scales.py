"""float32 at any scale, against the plain FIFO simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from worlds import SLOTS, arrays

import todg_jax as todg
from todg_jax.fluid.utility import Utility

DELAYS = "delay_mean", "delay_p99", "delay_max"


class Rota(todg.Policy):
    """Takes turns whatever the queues hold, so that rounding cannot change a decision."""

    wait: float = 1e9

    def channels(self, state, seen):
        return (jnp.arange(9) + seen.slot) % 9

    def weight(self, state, seen, server, rate):
        return (jnp.arange(9) + seen.slot // 9) % 2 == server

    def decide(self, state, seen, link):
        return todg.Decision(max_wait=self.wait, server_max_wait=self.wait)


def both(world, backend, unit=1.0, wait=1e9):
    """The run in float32 with amounts in some unit, and the plain simulator's measures."""
    amounts = {name: np.float32(unit * world[name]) for name in ("arrivals", "capacity", "service")}
    scenario = todg.Scenario.from_arrays(**world | amounts)
    result = todg.simulate(scenario, Rota(wait), slots=SLOTS, percentiles=True, backend=backend)
    fifo, device = reference.Fifo(world["device_type"], 2, 3), np.arange(9)
    for t in range(SLOTS):
        channel, server = (device + t) % 9, (device + t // 9) % 2
        offer = world["capacity"][t, device, channel % 4, server] * (channel < 4)
        fifo.step(
            world["arrivals"][t],
            server,
            offer,
            0 * offer,
            world["service"][t],
            np.zeros((2, 3)),
            wait=wait,
        )
    return result, fifo.measures()


def assert_same_delays(result, expected):
    assert expected["served"] > 0
    assert [getattr(result, name).item() for name in DELAYS] == pytest.approx(
        [expected[name] for name in DELAYS], rel=1e-4
    )


def test_units_and_ratios_over_six_orders_of_magnitude(backend):
    for seed in range(40):
        rng, world = np.random.default_rng(seed), arrays(seed, rough=seed % 2)
        world["arrivals"] *= 10 ** rng.uniform(-3, 3, (SLOTS, 9) if seed % 3 else 9)
        world["capacity"] *= 10 ** rng.uniform(-3, 3)
        world["service"] *= 10 ** rng.uniform(-3, 3, 3)
        wait = rng.integers(2, 60) if seed % 4 == 0 else 1e9
        assert_same_delays(*both(world, backend, 10 ** rng.uniform(-6, 6), wait))


def still(arrivals=0, capacity=0, service=10):
    world = arrays(0)
    world["arrivals"][:], world["capacity"][:], world["service"][:] = arrivals, capacity, service
    return world


def test_a_large_task_that_is_served_slowly_sets_the_maximum(backend):
    world = still(capacity=1000, service=5e-4)
    world["arrivals"][0, 0] = 1000
    result, expected = both(world, backend)
    assert expected["delay_max"] == SLOTS
    assert_same_delays(result, expected)


def test_a_small_task_behind_a_large_one_is_kept(backend):
    world = still(service=5000)
    world["arrivals"][:2, 0], world["capacity"][3], world["capacity"][100:] = (1000, 1e-4), 1000, 1
    result, expected = both(world, backend)
    assert expected["delay_max"] > 100
    assert_same_delays(result, expected)


def test_rounding_residue_sets_no_maximum(backend):
    """Sending 2.1 from pieces of 0.7 leaves float32 dust, which then waits out a long outage."""
    for piece, sent in (0.1, 0.3), (0.3, 0.9), (0.7, 2.1):
        world = still()
        world["arrivals"][:3, 0], world["capacity"][3], world["capacity"][100:] = piece, sent, 1
        result, expected = both(world, backend)
        assert result.delay_max == expected["delay_max"] == 5


def test_a_run_that_runs_out_of_digits_is_done_again_in_float64():
    world = still(capacity=1e13, service=1e13)
    world["arrivals"][:9, 0] = 1e12 * np.random.default_rng(0).random(9)
    world["arrivals"][130:, 0], world["capacity"][130:150] = 1e-5, 0
    scenario = todg.Scenario.from_arrays(**world)

    def run():
        options = {"warmup": 100, "percentiles": True, "backend": "serial"}
        return todg.simulate(scenario, Rota(), slots=SLOTS, **options)

    result = run()
    assert result.served.dtype == np.float32 and result.delay_max >= 25
    assert result.served == pytest.approx(2.6e-4, rel=0.05)
    with pytest.raises(ValueError, match="x64"):
        jax.jit(run)().check()


@pytest.mark.parametrize(
    "policy",
    [
        lambda unit: todg.TODG(5 * unit, 2, 0.3 * unit),
        lambda unit: todg.SCA(3 * unit, 4 * unit),
        lambda unit: todg.Greedy(4 * unit),
        lambda unit: todg.Deadline(7),
    ],
    ids=["todg", "sca", "greedy", "deadline"],
)
def test_rescaling_amounts_and_parameters_together_changes_no_delay(policy):
    """Powers of two scale exactly, and only a linear utility has no scale of its own."""
    for seed in range(4):
        world, runs = arrays(seed, rough=seed % 2), []
        for unit in 1.0, *2.0 ** np.random.default_rng(seed).integers([-24, 10], [-10, 24]):
            scaled = {name: unit * world[name] for name in ("arrivals", "capacity", "service")}
            scenario = todg.Scenario.from_arrays(**world | scaled).replace(
                utility=Utility(alpha=0.0)
            )
            result = todg.simulate(scenario, policy(unit), slots=SLOTS)
            runs.append([result.delay_mean.item(), result.delay_max.item()])
        assert runs[1] == runs[0] == runs[2] and runs[0][0] > 3
