"""What a sweep reports of the fluid model."""

from todg_jax.core.reporting import Reporting


class FluidReporting(Reporting):
    """The fluid model's columns in the tables of a sweep."""
