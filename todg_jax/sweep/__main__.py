"""Sweep policies, parameters and scenarios, and write tables and plots.

examples:
  python -m todg_jax.sweep epsilon=10,20,50 delta=1,15 zeta=0.1 out=results/first
  python -m todg_jax.sweep 'epsilon=range(10,60,10)' scenario=paper_text scenario.devices=30
  python -m todg_jax.sweep policy=todg,sca,greedy buffer=60
  python -m todg_jax.sweep scenario=tang policy=local,random,earliest_finish
  python -m todg_jax.sweep --config-path results/first out=results/again
"""

if __name__ == "__main__":
    from todg_jax.config import command
    from todg_jax.sweeps import sweeping

    command.run_command("sweep", __doc__, sweeping.main)
