# Phones that compress files and convert web pages, in one cell. docs/background/results.md has the sources.
devices: 30
channels: 8
servers: 2
types: 3
slot: 0.1
arrivals: {kind: uniform, high: [30, 16, 8]}
capacity: {kind: rayleigh, bandwidth: 2.5, snr_db: 10, correlation: 0.5, cap: 15}
service: {kind: uniform, low: [20, 10, 5], high: [40, 20, 15]}
local: {frequency: 1000, cycles_per_bit: [41.25, 135, 737.5], kappa: 1e-27}  # gzip, bzip2, html2text
transmit_power: 0.5
power_budget: 0.1
