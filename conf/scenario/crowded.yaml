# Phones at a busy place, where air time is scarce. The values are plausible, and not measured.
slot: 0.1  # seconds
devices: 36
types: 3  # camera frames, photos and video clips
servers: 3
deadline: [0.5, 1.0, 2.0]  # seconds
tasks:
  rate: [2.0, 1.5, 0.5]  # per second
  size: {kind: uniform, low: [0.5, 2, 4], high: [1.5, 5, 10]}  # Mbit
  cycles_per_bit: {kind: choice, values: [197, 297, 397]}
local: {frequency: 1000, kappa: 1e-27}  # MHz
transmit_power: 0.5  # watts
edge: {frequency: 20000}  # MHz at each server
capacity: {kind: rayleigh, bandwidth: 10, snr_db: 10, correlation: 0.9, cap: 60}
shared_uplink: true
