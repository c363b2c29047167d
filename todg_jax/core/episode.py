"""A model as an environment, one slot at a time."""


class Episode:
    """What the environments need of a model."""
