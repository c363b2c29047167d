"""How `simulate` behaves as a JAX function, and what it refuses."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import SLOTS, arrays, small

import todg_jax as todg
from todg_jax.engine import cores
from todg_jax.fluid.result import MEASURES

POLICY = todg.TODG(5.0)


def table(result):
    return np.stack([getattr(result, name) for name in MEASURES], -1)


def test_a_run_depends_only_on_its_seed():
    together = table(todg.simulate(small(), POLICY, slots=300, seeds=5, seed=10))
    alone = [table(todg.simulate(small(), POLICY, slots=300, seed=10 + i))[0] for i in range(5)]
    np.testing.assert_array_equal(together, alone)
    assert len(np.unique(together[:, 0])) == 5


@pytest.mark.optimised
def test_jit_and_vmap_give_the_same_runs():
    def run(epsilon, seed):
        result = todg.simulate(small(), todg.TODG(epsilon, 3), slots=300, seeds=2, seed=seed)
        return jnp.stack([result.utility, result.delay_mean, result.delay_max])

    mapped = jax.jit(jax.vmap(run))(jnp.array([2.0, 9.0]), jnp.array([4, 7]))
    np.testing.assert_allclose(mapped, [run(2, 4), run(9, 7)], rtol=1e-6)


def test_it_lowers_for_cuda_without_host_callbacks():
    def run(policy):
        return todg.simulate(todg.scenario("paper"), policy, slots=2000, seeds=8).utility

    text = jax.export.export(jax.jit(run), platforms=["cuda"])(POLICY.replace()).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(send|recv|outfeed)", text)
    assert "xla_cpu_small_call" not in text


def test_parameters_never_recompile():
    todg.simulate(small(), POLICY, slots=50)
    todg.simulate(small(deadline=7), POLICY, slots=50)  # It has one more measure, `on_time`.
    programs = cores.several_runs()._cache_size()
    todg.simulate(small(), todg.TODG(7, 4, np.float32(0.3)), slots=90, seeds=3, seed=8, warmup=9)
    todg.simulate(small(service_scale=2), todg.TODG(jnp.array(1.0)), slots=10)
    todg.simulate(small(service_scale=2, deadline=30), todg.TODG(jnp.array(1.0)), slots=10)
    assert cores.several_runs()._cache_size() == programs


@pytest.mark.filterwarnings("ignore:the slope in")
def test_a_gradient_uses_the_program_of_a_plain_run(caplog):
    def utility(epsilon):
        return todg.simulate(small(), todg.TODG(epsilon), slots=50).utility[0]

    utility(5.0)
    with jax.log_compiles():
        jax.grad(utility)(5.0), jax.jit(lambda x: x + 1)(0)
    assert "Compiling" in caplog.text and "_several_runs" not in caplog.text


def test_a_wide_network_runs_and_conserves_data():
    scenario = todg.scenario("paper", devices=600, channels=130, servers=9, types=6)
    result = todg.simulate(scenario, POLICY, slots=30)
    left = result.served + result.dropped_device + result.dropped_server + result.backlog
    assert result.served > 1000
    np.testing.assert_allclose(result.arrived, left, rtol=1e-5)


@pytest.mark.optimised("runs")
def test_totals_stay_accurate_over_a_million_slots():
    scenario = small(arrivals={"low": [0.1] * 3, "high": [0.1] * 3}, service_scale=0.1)
    result = todg.simulate(scenario, todg.TODG(30.0), slots=10**6, percentiles=True)
    left = result.served + result.dropped_device + result.dropped_server + result.backlog
    assert result.arrived == pytest.approx(9e5, rel=2e-6)
    assert left == pytest.approx(9e5, rel=1e-5)
    amounts = np.float64(result.delay_histogram[0])
    assert amounts.sum() == pytest.approx(result.served.item(), rel=1e-5)
    mean = np.average(np.arange(len(amounts)) + 1, weights=amounts)
    assert result.delay_mean == pytest.approx(mean, rel=1e-5)


def test_a_short_window_grows_or_is_reported():
    run = functools.partial(todg.simulate, small(), slots=600, backend="serial")
    policy = todg.TODG(200.0)
    whole = run(policy)
    assert whole.delay_max > 256
    np.testing.assert_allclose(table(run(policy, window=256)), table(whole), rtol=1e-6)
    cut = jax.jit(functools.partial(run, window=256))(policy)
    assert np.isnan(cut.delay_mean).all()
    with pytest.raises(ValueError, match="larger window"):
        cut.check()


def test_only_data_that_moves_must_fit_in_the_window(backend):
    """One device has no link, and holds its first data for ever."""
    run = functools.partial(
        todg.simulate, small(capacity_scale=[0] + [1] * 8), slots=2000, backend=backend
    )
    policy = todg.TODG(1e3, zeta_device=[0] + [50] * 8, zeta_server=50.0)
    result = jax.jit(functools.partial(run, window=128))(policy).check()
    assert 3 < result.delay_max < 128 and result.backlog > 900 and result.device_served[0, 0] == 0


def test_a_window_too_long_for_a_batch_does_not_stop_a_cpu_program():
    run = functools.partial(todg.simulate, small(), slots=9, window=2**22)
    assert jax.eval_shape(run, POLICY).utility.shape == (1,)
    with pytest.raises(ValueError, match="window of"):
        jax.eval_shape(functools.partial(run, backend="batched"), POLICY)


def test_an_automatic_warm_up_finds_the_steady_delay():
    run = functools.partial(todg.simulate, small(), todg.TODG(100.0), seeds=8)
    steady = run(slots=20_000, warmup=5000).delay_mean.mean().item()
    whole, cut = run(slots=2000), run(slots=2000, warmup="auto")
    assert whole.delay_mean.mean() < 0.95 * steady and whole.delay_drift.mean() > 0.05
    assert cut.delay_mean.mean() == pytest.approx(steady, rel=0.01)
    assert abs(cut.delay_drift.mean()) < 0.01 and (cut.warmup_slots <= 1000).all()
    same = run(slots=2000, seeds=1, warmup=int(cut.warmup_slots[0]))
    assert same.arrived[0] == pytest.approx(cut.arrived[0].item(), rel=1e-6)


def test_a_frame_has_a_row_of_plain_floats_for_each_seed():
    result = todg.simulate(small(), POLICY, slots=50, seeds=3, seed=4)
    frame = result.to_frame()
    assert frame.index.tolist() == [4, 5, 6] and set(frame.dtypes) == {np.dtype(float)}
    assert frame["type_served_2"].tolist() == result.type_served[:, 2].tolist()


def test_percentiles_are_opt_in():
    with pytest.raises(AttributeError, match="percentiles=True"):
        _ = todg.simulate(small(), POLICY, slots=50).delay_p95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slots": 0}, "slots must be a whole number"),
        ({"slots": 10.5}, "slots must be a whole number"),
        ({"slots": SLOTS + 1}, "replayed values last 160"),
        ({"warmup": SLOTS}, "warmup must be below"),
        ({"seeds": 0}, "seeds"),
        ({"seed": -1}, "seed must"),
        ({"matcher": "auktion"}, "did you mean 'auction'"),
        ({"matcher": todg.Distributed([(0, 0)])}, "disconnected"),
        ({"backend": "gpu"}, "unknown backend"),
        ({"warmup": "mser"}, "unknown warmup"),
        ({"percentiles": [10, 50]}, "True or False"),
        ({"seed": jax.random.key(0)}, "not a PRNG key"),
        ({"measures": [len]}, "measures must be"),
        ({"step": 0}, "step must be above 0"),
        ({"gradient": "exact"}, "unknown gradient"),
        ({"seeds": 10**7, "record": True}, "GiB of memory"),
        ({"policy": "todg"}, "policy must be"),
        ({"policy": todg.TODG(zeta_device=[1, 2])}, r"zeta_device .* shape \(9,\)"),
        ({"policy": todg.TODG(drop_max_server=0.5)}, "drop_max_server is below"),
        ({"policy": todg.Deadline([5, 6])}, r"deadline .* shape \(9,\)"),
    ],
)
def test_bad_arguments(options, message):
    scenario = todg.Scenario.from_arrays(**arrays(0))
    with pytest.raises(ValueError, match=message):
        todg.simulate(scenario, **{"policy": POLICY, "slots": SLOTS, **options})


def test_the_distributed_matcher_gives_the_exact_run_and_counts_messages():
    def run(matcher, delta=1):
        return todg.simulate(small(servers=4), todg.TODG(5.0, delta), slots=60, matcher=matcher)

    line = run(todg.Distributed("line"))
    np.testing.assert_allclose(table(line), table(run("hungarian")), rtol=1e-5)
    assert line.message_volume == pytest.approx(line.rounds.item() * 6 * (5 * 4 + 4 + 4))
    assert 0 < run(todg.Distributed("line"), 10).rounds < line.rounds / 5
