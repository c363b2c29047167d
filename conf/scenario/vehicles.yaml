# Cars on 2 km of road, with a server every 250 m and a cloud. The values are plausible, and not
# measured. Type 0 sends sensor data and gets a short answer; type 1 asks briefly and gets a map.
slot: 0.05  # seconds
devices: 40
types: 2
servers: 8
positions: {area: [2000, 20], radius: 200, motion: waypoint, speed: 20}  # metres; m/s
deadline: 2.0  # seconds
tasks:
  rate: 0.2  # per second
  size: {kind: uniform, low: [5, 0.25], high: [15, 0.75]}  # Mbit
  cycles_per_bit: [1000, 20000]  # Both types need 10,000 million cycles on average.
  result: [0.5, 10]  # Mbit
local: {frequency: 3000, kappa: 1e-27}  # MHz
transmit_power: 0.2  # watts
edge: {frequency: 20000, idle_power: 60, peak_power: 200}  # MHz and watts at each server
capacity: {kind: rayleigh, bandwidth: 10, snr_db: 15, path_loss: 3, correlation: 0.5, cap: 80}
shared_uplink: true
downlink: 50  # Mbit/s
backhaul: {rate: 20, latency: 0.1}  # Mbit/s; seconds
cloud: {frequency: 10000}  # MHz for each task
on_handover: forward
