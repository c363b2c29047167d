"""Batches."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from worlds import small

import todg_jax as todg
from todg_jax.backends.batched.backend import Batched
from todg_jax.engine import batches
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import ready, run_jobs
from todg_jax.fluid.run import ledger_rows


def job(seeds, epsilon=5.0, delta=1, slots=400, warmup=0, scenario=None):
    policy = todg.TODG(epsilon, delta)
    return make_job(scenario or small(), policy, seed_range(0, seeds), slots=slots, warmup=warmup)


def test_runs_that_differ_only_in_numbers_share_a_batch_and_not_their_results():
    mixed = [
        job(3),
        job(2, 9.0, delta=3, slots=333, warmup=50),
        job(3, scenario=small(service_scale=0.3, arrivals={"high": [2, 1, 1]})),
    ]
    assert len(batches.plan(ready(mixed), Batched(True), jax.devices()[:1])) == 1
    assert len(batches.plan(ready(mixed), Batched(True), jax.devices())) == 2
    together = run_jobs(mixed, "batched")
    (alone,) = run_jobs([mixed[1]._replace(seeds=seed_range(0, 8))], "batched")
    np.testing.assert_array_equal(together[1].to_frame(), alone.to_frame()[:2])
    for batched, serial in zip(together, run_jobs(mixed, "serial"), strict=True):
        np.testing.assert_allclose(batched.arrived, serial.arrived, rtol=1e-6)
        np.testing.assert_allclose(batched.utility, serial.utility, rtol=0.02)
        left = batched.served + batched.dropped_device + batched.dropped_server + batched.backlog
        assert batched.warmup_slots.any() or np.allclose(left, batched.arrived, rtol=1e-5)


def test_the_first_window_grows_for_a_job_that_needs_it(one_device):
    slow = job(4, 400.0, slots=900, scenario=small(service_scale=0.1))
    (batched,), (serial,) = run_jobs([slow], "batched"), run_jobs([slow], "serial")
    assert serial.delay_max.min() > ledger_rows(batches.shortened(slow).program, Batched(True))
    np.testing.assert_allclose(batched.delay_mean, serial.delay_mean, rtol=0.01)


def test_the_width_follows_the_runs_and_the_memory(monkeypatch):
    jobs, device = ready([job(10, epsilon) for epsilon in range(36)]), jax.devices()[:1]
    (batch,) = batches.plan(jobs, Batched(True), device)
    assert len(batch.runs) == 360 and batch.lanes <= 360 * 17 / 16
    monkeypatch.setattr(
        batches, "memory_limit", lambda: 8 * 100 * batches.run_bytes(jobs[0], Batched(True))
    )
    assert [len(batch.runs) for batch in batches.plan(jobs, Batched(True), device)] == [90] * 4


def test_a_trace_is_held_once_if_all_lanes_share_it():
    def table(seed):
        arrivals = np.random.default_rng(seed).random((5000, 1))
        return todg.Scenario.from_arrays(
            arrivals, np.ones((5000, 1, 1, 1)), np.ones((5000, 1, 1)), [0]
        )

    jobs = ready([job(2, scenario=table(seed)) for seed in (0, 1)])
    (batch,) = batches.plan(jobs, Batched(True), jax.devices()[:1])
    _, shared, stacked, *_ = batches.arguments(jobs, batch)
    assert [x.shape for x in shared.values()] == [(5000, 1, 1, 1), (5000, 1, 1)]
    assert stacked[0].shape == (4, 5000, 1)


def test_a_network_with_many_links_starts_with_a_longer_window():
    large = job(1, scenario=small(channels=200, servers=30))
    assert [batches.shortened(each).program.window for each in (job(1), large)] == [256, 1024]


def test_a_slot_holds_no_loop_and_products_keep_their_precision():
    class Product(todg.Policy):
        def weight(self, state, seen, server, rate):
            return jnp.eye(9) @ seen.backlog * rate

    def loops(jaxpr, depth=0):
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name in ("while", "scan"):
                yield name, depth
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from loops(inner, depth + (name in ("while", "scan")))

    def run(policy):
        return todg.simulate(
            small(), policy, slots=99, seeds=4, percentiles=True, backend="batched"
        )

    for policy in todg.TODG(), todg.Deadline(9), todg.SCA():
        assert list(loops(jax.make_jaxpr(run)(policy))) == [("while", 0), ("scan", 1), ("while", 1)]
    products = re.findall(r"stablehlo.dot_general.*", jax.jit(run).lower(Product()).as_text())
    assert products and all("HIGHEST" in line for line in products)
