"""Redraw the paper's evaluation as PNG, PDF and CSV, and check its claims on one HTML page.

examples:
  python -m todg_jax.figures out=results/paper
  python -m todg_jax.figures figure=epsilon,zeta
"""

if __name__ == "__main__":
    from todg_jax.config import command
    from todg_jax.paper import drawing

    command.run_command("figures", __doc__, drawing.main)
