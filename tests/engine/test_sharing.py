import jax
import numpy as np
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import run_jobs
from todg_jax.engine.sharing import sharing

POLICIES = [todg.TODG(10.0, 2), todg.SCA(10.0, 8.0), todg.Greedy(8.0), todg.Deadline(9)]


def job(scenario, policy, seeds=3, slots=400, **options):
    return make_job(scenario, policy, seed_range(0, seeds), slots=slots, **options)


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICIES, ids=lambda policy: type(policy).__name__)
@pytest.mark.optimised("runs")
def test_a_run_in_a_shared_program_is_the_same_to_the_last_bit(policy):
    large = small(devices=40, channels=19, servers=5, types=6)
    jobs = [job(world, policy, percentiles=True) for world in (small(), large)]
    shared = sharing(jobs)
    assert {each.program.shared_shape for each in shared} == {(48, 19, 5, 6)}
    alone, padded = run_jobs([jobs[0], shared[0]], "serial")
    jax.tree.map(np.testing.assert_array_equal, alone, padded)


def test_only_short_runs_of_known_code_share_a_program():
    class Mine(todg.TODG):
        pass

    def shapes(policy=POLICIES[0], name="paper", **options):
        jobs = [job(todg.scenario(name, devices=n), policy, **options) for n in (15, 45, 90)]
        return [each.program.shared_shape for each in sharing(jobs)]

    assert shapes() == shapes(name="bursty") == [(96, 20, 3, 3)] * 3
    assert shapes(seeds=1000, slots=2000) == [None] * 3
    assert shapes(Mine()) == shapes(name="fading") == shapes(matcher="hungarian") == [None] * 3
