_target_: todg_jax.Expiry
