# The scenario's model settles which class this is.
_target_: [todg_jax.Local, todg_jax.tasks.Local]
