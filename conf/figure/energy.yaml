title: The policies against the power budget
caption: The phones scenario after a warm-up, with Deadline and Expiry at 20 slots. TODG, SCA and Greedy neither compute locally nor keep a budget, as their power shows.
sweeps:
  - scenario: phones
    policy: [energy_aware, {name: deadline, _target_: todg_jax.Deadline, deadline: 20}, {name: expiry, _target_: todg_jax.Expiry, deadline: 20}, local, todg, sca, greedy, greedy_longest]
    warmup: 500
    seeds: 4
    epsilon: 50
    delta: 1
    zeta: 0.1
    axes: {scenario.power_budget: [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0]}
x: scenario.power_budget
y: [utility, local_share, power_max]
lines: [policy]
log: [scenario.power_budget, power_max]
quick: {policy: [energy_aware, local], axes: {scenario.power_budget: [0.01, 0.1]}}
