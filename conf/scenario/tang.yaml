# The setting of Tang and Wong (arXiv 2005.02459). Their episodes have 100 slots.
slot: 0.1  # seconds
devices: 50
servers: 5
deadline: 1.0  # seconds
tasks: {rate: 3, size: {kind: uniform, low: 2, high: 5}, cycles_per_bit: 297}  # per second; Mbit
local: {frequency: 2500, kappa: 1e-27}  # MHz. They model no energy, so kappa is our round value.
transmit_power: 2.3  # watts, as in QECO
edge: {frequency: 41800}  # MHz at each server
capacity: 14  # Mbit/s on each device's private uplink
late_sharer: true  # a quirk of their code; docs/background/task-model.md explains it
