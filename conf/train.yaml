defaults:
  - scenario: paper  # a packaged name, or a YAML file; change its keys with scenario.KEY=VALUE
  - policy: learned  # the one to start from, as for a sweep; change its fields with policy.KEY=VALUE
  - _self_

# The policy takes those of these that it has.
deadline: null  # slots, or "scenario"; by default the scenario's, or 10 for a policy that needs one
epsilon: null
delta: null
zeta: null
buffer: null
axes: {}  # holds the values of policy.KEY

# A measure to improve, or your own function of a result to raise, as my_module.score.
objective: null  # by default utility, or success_rate for whole tasks
parameters: null  # the fields to fit; by default all real ones but buffer and deadline
steps: 200  # of the optimiser
directions: 12  # pairs of perturbed policies in a step
spread: 0.04  # the size of a perturbation, and the first learning rate
seeds: 1  # runs of each perturbed policy
slots: 1000
warmup: null  # by default a sixth of slots
seed: 0  # the first of the fresh seeds that judge the result
test_seeds: 32
matcher: auction
percentiles: false  # true lets the objective use them
measures: []
backend: auto
out: trained.npz
overwrite: false  # start again, although out exists
