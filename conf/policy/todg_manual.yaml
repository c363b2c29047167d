# TODG with your own epsilon and zeta, also in a sweep that has a deadline or a buffer.
_target_: todg_jax.TODG
_manual_: true
