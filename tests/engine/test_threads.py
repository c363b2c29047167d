"""Worker threads have the JAX settings of their caller."""

import jax

from todg_jax.engine.threads import background, in_threads


def settings(_=None):
    return jax.config.values


def test_threads_have_every_setting_of_their_caller_and_keep_none():
    before = settings()
    with background(1) as start:
        with (
            jax.enable_x64(True),
            jax.threefry_partitionable(False),
            jax.default_prng_impl("rbg"),
            jax.default_matmul_precision("bfloat16"),
            jax.numpy_rank_promotion("raise"),
            jax.debug_nans(True),
            jax.disable_jit(),
            jax.default_device(jax.devices()[1]),
        ):
            inside = settings()
            assert start(settings).result() == inside != before
            assert in_threads(settings, range(2), 2) == [inside, inside]
        assert start(settings).result() == before
