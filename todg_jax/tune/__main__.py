"""Choose TODG's epsilon and zeta for the most utility within a delay target.

The exit status is 1 if the target cannot be met.

example:
  python -m todg_jax.tune target=10 measure=delay_mean scenario=paper
"""

if __name__ == "__main__":
    from todg_jax.config import command
    from todg_jax.tune import command as tuning

    command.run_command("tune", __doc__, tuning.main)
