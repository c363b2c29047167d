defaults:
  - scenario: paper  # a name or YAML file of the fluid model; change it with scenario.KEY=VALUE
  - _self_

target: 10  # the most delay allowed, in slots
measure: delay_mean  # delay_mean, delay_max (the worst observed) or delay_bound (the guarantee)
delta: 1  # slots between matchings
seeds: 2  # runs behind each estimate
seed: 0
slots: 2000
warmup: 0
steps: 20  # of the optimiser
