scenario:
  name: paper
  channels: 4
  servers: 2
  types: 3
  repeat_types: true
  slot: 1.0
  arrivals:
    kind: uniform
    low: [0.8, 0.4, 0.0]
    high: [1.0, 0.6, 0.4]
  capacity: {kind: uniform, low: 0.0, high: 1.0}
  service:
    kind: uniform
    low: [0.5, 1.0, 1.5]
    high: [1.5, 2.0, 2.5]
  devices: 9
policy:
- {name: todg, _target_: todg_jax.TODG}
- {name: greedy, _target_: todg_jax.Greedy}
epsilon: 5
delta: [1, 3]
zeta: 0.1
deadline: null
buffer: null
seeds: 2
seed: 0
slots: 100
warmup: 0
matcher: auction
graph: ring
percentiles: true
axes: {}
