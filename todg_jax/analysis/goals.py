"""Which way each built-in measure is better."""

UP = 1
DOWN = -1

BETTER = {
    "utility": UP,
    "paper_utility": UP,
    "served": UP,
    "served_local": UP,
    "fairness": UP,
    "dropped_device": DOWN,
    "dropped_server": DOWN,
    "drop_rate": DOWN,
    "backlog": DOWN,
    "delay_mean": DOWN,
    "delay_max": DOWN,
    "delay_bound": DOWN,
    "delay_p50": DOWN,
    "delay_p95": DOWN,
    "delay_p99": DOWN,
    "energy": DOWN,
    "rounds": DOWN,
    "message_volume": DOWN,
}
"""A measure that is not here, such as `arrived` or `delay_drift`, is better in neither way."""
