_target_: todg_jax.tasks.Random
