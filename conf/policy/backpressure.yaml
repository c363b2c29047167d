_target_: todg_jax.tasks.Backpressure
