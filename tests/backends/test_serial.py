"""The shape of the compiled CPU program."""

import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from worlds import small

import todg_jax as todg
from todg_jax.backends.serial import kernel
from todg_jax.backends.serial.backend import Serial
from todg_jax.backends.serial.products import without_small_products
from todg_jax.engine import cores
from todg_jax.engine.job import make_job, seed_range
from todg_jax.engine.placement import ready


def compiled(policy, slots, **options):
    (job,) = ready([make_job(small(), policy, seed_range(0, 16), slots=slots, **options)])
    arguments = job.program, Serial(), job.inputs, job.seeds, np.int32(1), job.clock
    return cores.several_runs().lower(*arguments).compile()


def test_memory_ignores_the_slots():
    short, long = (compiled(todg.TODG(), slots).memory_analysis() for slots in (99, 10**8))
    assert short.temp_size_in_bytes == long.temp_size_in_bytes


@pytest.mark.parametrize(
    ("policy", "percentiles"), [(todg.TODG(), False), (todg.Deadline(9), True)]
)
@pytest.mark.optimised
def test_the_loop_is_one_kernel_that_copies_no_ring(policy, percentiles):
    text = compiled(policy, 99, percentiles=percentiles).as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%[\w.\-]+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))

    def loops(name):
        """Those that run outside kernels."""
        lines = [line for line in bodies[name].splitlines() if "xla_cpu_small_call" not in line]
        inner = re.findall(r" (while|call)\(.*?(?:body|to_apply)=(%[\w.\-]+)", "\n".join(lines))
        return sum((kind == "while") + loops(body) for kind, body in inner)

    assert loops(re.search(r"ENTRY (%[\w.\-]+)", text)[1]) <= 1, "only the loop over seeds"
    slot = max(bodies.values(), key=lambda body: body.count("xla_cpu_small_call"))
    assert "[2048,9]" in slot and not re.search(r"\[2048,\d+\]\S* copy\(", slot)


class Heavy(todg.Policy):
    """A small product, which a kernel can hold, and a long sum of some type, which it cannot."""

    kind: str

    def weight(self, state, seen, server, rate):
        return rate

    def decide(self, state, seen, link):
        drop = jnp.eye(9) @ seen.backlog / 9
        if self.kind:
            drop += (seen.uniform((500, 9)) < 1e-3).astype(self.kind).sum(0, self.kind)
        return todg.Decision(drop=drop)


def test_a_user_is_told_once_what_costs_them_the_kernel():
    def lowered(kind):
        (job,) = ready([make_job(small(), Heavy(kind), seed_range(0, 1), slots=9)])
        return cores.one_run.lower(
            job.program, Serial(), job.inputs, job.seeds[0], job.clock
        ).as_text()

    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        assert "dot_general" not in lowered("") and not told
        lowered("bfloat16"), lowered("int8")
    (warning,) = told
    assert re.match(r"`reduce_sum` at .*test_serial.py, line \d+, keeps", str(warning.message))


@pytest.mark.optimised
def test_the_plain_form_takes_over_when_the_kernel_fails_or_is_off(monkeypatch):
    monkeypatch.setattr(kernel, "_LIBRARY_REDUCTION", 10**9)
    with pytest.warns(UserWarning, match="failed to compile"):
        fallen = todg.simulate(small(), Heavy("float32"), slots=30)
    monkeypatch.setenv("TODG_JAX_CPU_KERNEL", "0")
    assert not Serial().kernel
    assert todg.simulate(small(), Heavy("float32"), slots=30).served == fallen.served > 0


@pytest.mark.parametrize("subscripts", ["ij,jk->ik", "bij,kbj->bki", "ijk,kj->i", "i,i->"])
def test_small_products_keep_their_values(subscripts):
    rng, sizes = np.random.default_rng(0), {"b": 2, "i": 3, "j": 4, "k": 5}
    arrays = [
        rng.random([sizes[axis] for axis in axes], "f")
        for axes in subscripts.partition("-")[0].split(",")
    ]
    program = without_small_products(
        jax.make_jaxpr(jax.jit(functools.partial(jnp.einsum, subscripts)))(*arrays)
    )
    assert "dot_general" not in str(program)
    (found,) = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)
    np.testing.assert_allclose(found, np.einsum(subscripts, *arrays), rtol=1e-5)
