"""Keys, measures and policies in words, with their units."""

import re

import pandas as pd

from todg_jax.plots.selection import show

_AXES = {
    "utility": "Utility",
    "paper_utility": "Utility of problem (TP)",
    "utility_share": "Utility / optimum",
    "arrived": "Arrived (Mbit)",
    "served": "Served (Mbit)",
    "dropped_device": "Dropped at devices (Mbit)",
    "dropped_server": "Dropped at servers (Mbit)",
    "backlog": "Final backlog (Mbit)",
    "drop_rate": "Share dropped",
    "fairness": "Jain's fairness index",
    "served_local": "Computed locally (Mbit)",
    "local_share": "Share computed locally",
    "energy": "Energy (J)",
    "power_mean": "Mean power of a device (W)",
    "power_max": "Greatest mean power (W)",
    "budget_use": "Greatest power / its budget",
    "scenario.power_budget": "Power budget (W)",
    "scenario.transmit_power": "Transmit power (W)",
    "scenario.local.frequency": "Greatest frequency (MHz)",
    "delay": "Delay (slots)",
    "delay_mean": "Mean delay (slots)",
    "delay_max": "Largest delay (slots)",
    "delay_worst": "Worst observed delay (slots)",
    "delay_bound": "Guaranteed delay (slots)",
    "delay_p50": "Median delay (slots)",
    "delay_p95": "95th-percentile delay (slots)",
    "delay_p99": "99th-percentile delay (slots)",
    "delay_drift": "Relative drift of the mean delay",
    "warmup_slots": "Warm-up (slots)",
    "rounds": "Rounds of messages per slot",
    "message_volume": "Numbers sent per slot",
    "share": "Share of served data",
    "device_backlog": "Longest device queue (Mbit)",
    "server_backlog": "Longest VM queue (Mbit)",
    "microseconds": "Microseconds per slot",
    "gap": "Utility short of the optimum",
    "type": "Task type",
    "policy": "Policy",
    "scenario": "Scenario",
    "slot": "Time (slots)",
    "epsilon": "Weight of utility, ε",
    "delta": "Matching period, δ (slots)",
    "zeta": "Delay penalty, ζ (Mbit/slot)",
    "deadline": "Deadline (slots)",
    "buffer": "Buffer (Mbit)",
    "slots": "Length of a run (slots)",
    "warmup": "Warm-up (slots)",
    "scenario.servers": "Servers, M",
    "scenario.devices": "Devices, N",
    "scenario.channels": "Channels, L",
    "scenario.types": "Task types, K",
    "scenario.slot": "Length of a slot (s)",
    "scenario.deadline": "Deadline (s)",
    "scenario.arrival_scale": "Scale of arrivals",
    "scenario.capacity_scale": "Scale of channel capacity",
    "scenario.service_scale": "Scale of service rate",
}
_SYMBOLS = {"epsilon": "ε", "delta": "δ", "zeta": "ζ"}
_POLICIES = {
    "todg": "TODG",
    "todg_manual": "TODG, set by hand",
    "sca": "SCA-style",
    "greedy": "Greedy, shortest first",
    "greedy_longest": "Greedy, longest first",
    "deadline": "Deadline",
    "expiry": "Expiry",
    "energy_aware": "EnergyAware",
    "local": "Local",
    "bound": "Bound for a deadline",
    "learned": "Learned",
}


def short(key: str) -> str:
    key = re.sub(r"^(scenario|policy)\.", "", key)
    return _SYMBOLS.get(key, key)


def axis(name: str) -> str:
    """A column's name along an axis."""
    if (typed := re.fullmatch(r"type_(\w+?)(?:_(\d+))?", name)) and typed[1] in _AXES:
        return _AXES[typed[1]] + f", type {typed[2]}" * (typed[2] is not None)
    return (
        _AXES.get(name)
        or _AXES.get(short(name))
        or _AXES.get(name.removeprefix("policy."), short(name))
    )


def level(key: str, value: object) -> str:
    """One value of a key, in a legend or a title."""
    if pd.isna(value):
        return f"no {short(key)}"
    if key in ("policy", "scenario", "matcher", "which"):
        return _POLICIES.get(str(value), str(value)) if key == "policy" else str(value)
    unit = re.search(r" \((slots|Mbit|s|W|MHz)\)$", axis(key))
    shown_unit = f" {unit[1]}" if unit and short(key) not in _SYMBOLS.values() else ""
    return f"{short(key)} = {show(value)}{shown_unit * (not isinstance(value, str))}"
