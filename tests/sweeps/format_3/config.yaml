scenario:
  name: custom
  slot: 0.1
  servers: 2
  deadline: 1.0
  tasks:
    rate: 3
    size: {kind: uniform, low: 2, high: 5}
    cycles_per_bit: 297
  local: {frequency: 2500, kappa: 1.0e-27}
  transmit_power: 2.3
  edge: {frequency: 41800}
  capacity: 14
  late_sharer: true
  devices: 6
policy:
- {name: local, _target_: todg_jax.tasks.Local}
- {name: random, _target_: todg_jax.tasks.Random}
epsilon: null
delta: null
zeta: null
deadline: null
buffer: null
seeds: 2
seed: 0
slots: 60
warmup: 0
matcher: auction
graph: ring
percentiles: true
measures: []
axes: {}
