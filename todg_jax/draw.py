"""Draw one figure from a stored sweep, as PDF, SVG or PNG.

examples:
  python -m todg_jax.draw sweep=results/first x=epsilon y=utility,delay_p99 out=epsilon.pdf
  python -m todg_jax.draw sweep=results/first kind=cdf where.delta=1 out=delays.svg
"""

if __name__ == "__main__":
    from todg_jax.config import command
    from todg_jax.sweeps import draw_command as drawing

    command.run_command("draw", __doc__, drawing.main)
