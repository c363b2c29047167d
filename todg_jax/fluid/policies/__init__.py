"""The policies of the fluid model."""
