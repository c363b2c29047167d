"""Fit a policy's numbers on the real system, and save it for sweeps.

An interrupted training goes on when the same command is run again.

examples:
  python -m todg_jax.train scenario=fading deadline=10 out=fading.npz
  python -m todg_jax.sweep scenario=fading policy=deadline,fading.npz deadline=10
"""

if __name__ == "__main__":
    from todg_jax.config import command
    from todg_jax.train import command as training

    command.run_command("train", __doc__, training.main)
