"""What a sweep reports of a model."""


class Reporting:
    """A model's columns in the tables of a sweep."""
