import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import warp as wp
from scipy.optimize import linear_sum_assignment

import todg_jax as todg
from todg_jax.backends.batched import warp_auction
from todg_jax.backends.batched.warp_auction import kernel_auction, launch
from todg_jax.backends.serial import backend
from todg_jax.backends.serial.auction import serial_auction
from todg_jax.matching.auction import parallel_auction
from todg_jax.matching.hungarian import hungarian


def batched(auction, weights):
    solve = jax.jit(jax.vmap(lambda w: auction(jnp.maximum(w, 0).T)))
    found = solve(jnp.asarray(weights, float))
    assert found.converged.all()
    return found.channel


FORMS = {
    "auction": (todg.match, 1e-3),
    "all at once": (functools.partial(batched, parallel_auction), 2**-10),
    "kernel": (functools.partial(batched, kernel_auction), 2**-10),
    "hungarian": (lambda weights: todg.match(weights, "hungarian"), 1e-6),
    "optax": (functools.partial(batched, hungarian), 1e-6),
    "distributed": (lambda weights: todg.match(weights, "distributed"), 1e-6),
}


def assert_near_optimal(stack, channels, tolerance):
    for weights, channel in zip(np.float64(stack), np.asarray(channels), strict=True):
        (devices,), usable = np.nonzero(channel >= 0), np.maximum(weights, 0)
        assert len(set(channel[devices])) == len(devices)
        assert (weights[devices, channel[devices]] > 0).all()
        best = usable[linear_sum_assignment(usable, maximize=True)].sum()
        assert weights[devices, channel[devices]].sum() >= best * (1 - tolerance)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(1, 1), (5, 1), (7, 12), (40, 17)])
def test_hard_matrices(form, shape):
    rng, (solve, tolerance) = np.random.default_rng(0), FORMS[form]
    stack = [np.zeros(shape), np.ones(shape), -np.ones(shape), np.full(shape, 1e-20)]
    for _ in range(8):
        unit = rng.random(shape)
        stack += [
            unit * 1e20,
            unit * 1e-20,
            10 ** (40 * unit - 20),
            np.floor(3 * unit),
            1 + unit / 1e5,
        ]
        stack += [np.where(unit < 0.7, -np.inf, unit), unit - 0.5, np.outer(unit[:, 0], unit[0])]
    stack = np.float32(stack)
    assert_near_optimal(stack, solve(stack), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["auction", "all at once", "kernel", "hungarian"])
@pytest.mark.optimised
def test_weights_from_a_running_simulation(form):
    scenario = todg.scenario("paper")
    capacity = scenario.to_arrays(500)["capacity"]
    for policy in todg.TODG(50.0), todg.TODG(20.0, 1, 1.5):
        past = todg.simulate(scenario, policy, slots=500, record=True).history
        loads = past.server_backlog[0][..., np.array(scenario.device_type)].swapaxes(1, 2)
        gap = (past.backlog + past.state.device)[0][..., None] - loads
        weights = np.asarray((gap[:, :, None] * capacity).max(3))
        assert_near_optimal(weights, FORMS[form][0](weights), 1e-3)
        assert_near_optimal(weights, past.channel[0], 1e-3)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_team_of_32_threads_makes_the_bids_of_one(precision, monkeypatch):
    """Warp runs a team as fibers, each as far as its next barrier. That brings out any race."""
    rng = np.random.default_rng(3)
    shape = 4, 70, 37
    unit = rng.random(shape)
    scale = 1e200 if precision == "float64" else 1e20
    stack = np.concatenate([unit * scale, np.floor(3 * unit), unit * (rng.random(shape) < 0.1)])
    stack[0] = 0

    def solve(weights):
        return jax.device_get(jax.jit(launch)(weights.astype(precision).swapaxes(1, 2)))

    for weights in stack, stack.swapaxes(1, 2):
        with jax.enable_x64(precision == "float64"):
            monkeypatch.setattr(wp.config, "enable_cpu_blocks", False)
            alone = solve(weights)
            monkeypatch.setattr(wp.config, "enable_cpu_blocks", True)
            channel, bids = solve(weights)
        assert_near_optimal(weights, channel, 2**-10)
        np.testing.assert_array_equal(channel, alone[0])
        np.testing.assert_array_equal(bids, alone[1])
        assert bids[:, 1].any() == (weights is stack), "channels bid only if they are scarce"


def test_the_kernel_reports_running_out_of_bids(monkeypatch):
    monkeypatch.setattr(warp_auction, "bid_budget", lambda devices, channels: 2)
    found = kernel_auction(jnp.ones((6, 11)))
    assert not found.converged and (found.channel == -1).all()


def test_batch_axes_vmap_and_float64(x64):
    stack = np.random.default_rng(1).random((2, 3, 5, 4))
    channel = todg.match(stack)
    np.testing.assert_array_equal(jax.vmap(todg.match)(stack), channel)
    assert_near_optimal(stack.reshape(6, 5, 4), channel.reshape(6, 5), 1e-3)


def test_more_devices_than_fit_in_the_low_bits():
    stack = np.random.default_rng(2).random((1, 5000, 3), np.float32)
    assert_near_optimal(stack, todg.match(stack), 1e-3)


@pytest.mark.parametrize("auction", [serial_auction, parallel_auction])
def test_running_out_of_bids_is_reported(auction, monkeypatch):
    monkeypatch.setattr(backend, "serial_auction", lambda weights, **_: auction(weights, budget=2))
    with pytest.raises(RuntimeError, match="did not converge"):
        todg.match(np.ones((6, 11 if auction is serial_auction else 13)))


@pytest.mark.parametrize("weights", [[[np.nan]], [[np.inf]], [1.0, 2.0], [["a"]]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights must"):
        todg.match(weights)


@pytest.mark.parametrize("matcher", ["hungarian", "distributed"])
def test_exact_matchers_keep_all_the_digits(matcher):
    cost = np.array([[9, 0, 9], [9, 9, 0], [0, 9, 9]])
    for weights in 10**9 - cost, 1e-50 * (10 - cost), 1 - 1e-12 * cost:
        assert todg.match(weights, matcher).tolist() == [1, 2, 0]
    with pytest.raises(ValueError, match=r"2\*\*53"):
        todg.match(10**18 - cost, matcher)


def test_bad_weights_under_jit_are_not_taken_for_idling():
    stack = jnp.array([[[1.0, 2.0]], [[jnp.nan, 2.0]], [[jnp.inf, 2.0]], [[-jnp.inf, 0.0]]])
    assert jax.jit(todg.match)(stack).ravel().tolist() == [1, -2, -2, -1]
