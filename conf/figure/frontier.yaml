title: Utility against worst observed delay
caption: Each line is the best of a policy's settings that stay within that delay, in 6 runs after a warm-up. Deadline is our own policy, and Expiry the simple baseline that keeps a deadline. No policy can pass the bound, even with hindsight.
kind: frontier
sweeps:
  - &networks
    scenario: [paper, channel_limited, bursty, fading, trace]
    warmup: 500
    seeds: 6
    delta: 1
    epsilon: [1, 2, 3, 5, 7, 10, 13, 16, 20, 26, 35, 50, 70]
    zeta: [0.03, 0.1, 0.2, 0.35, 0.5, 0.6, 0.7, 0.85, 1.0, 1.5, 3.0]
  - <<: *networks
    policy: [sca, greedy, greedy_longest]
    epsilon: [1, 3, 8, 20, 50]
    buffer: [1, 2, 4, 8, 16, 32, 64]
  - <<: *networks
    policy: deadline
    deadline: [3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 65, 80, 100, 130, 160, 200, 250, 300]
  - <<: *networks
    policy: expiry
    deadline: [3, 4, 5, 6, 7, 8, 10, 12, 15, 20]
    axes: {policy.avoidance: [0.004, 0.015, 0.04, 0.12], policy.server_share: [0.35, 0.5, 0.7]}
  - <<: *networks
    policy: expiry
    deadline: [25, 30, 40, 50, 65, 80, 100, 130, 160, 200, 250, 300]
    axes: {policy.avoidance: [0.004, 0.04]}
x: delay_worst
y: [utility]
lines: [policy]
panels: scenario
bounds: [3, 4, 5, 10, 20, 300]
log: [delay_worst]
quick:
  epsilon: [3, 20]
  scenario:
    - &small {base: paper, name: small, devices: 9, channels: 4, servers: 2}
    - {<<: *small, name: slower, service_scale: 0.8}
