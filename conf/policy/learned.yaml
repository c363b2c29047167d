# The scenario's model settles which class this is.
_target_: [todg_jax.Learned, todg_jax.tasks.Learned]
