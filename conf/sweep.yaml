# Any key that takes a list here is swept. On the command line, so are a,b,c and range(a,b,step).
defaults:
  - scenario: paper  # a packaged name, or a YAML file; change its keys with scenario.KEY=VALUE
  - policy: todg  # a name in conf/policy such as sca or deadline, your my_module.Mine, or a file
    # 'policy={Proposed:todg,Baseline:sca}' gives policies your own names.
    # For whole tasks the default is earliest_finish.
  - _self_

# A policy gets each of these keys only if it has a use for it. todg_manual ignores the last two.
# Their defaults are for the fluid model only.
epsilon: [5, 10, 20, 35, 50, 80]  # weight of utility against backlog
delta: [1, 5, 15]  # slots between matchings
zeta: [0.1, 0.5]  # what a delay queue gains in a slot
deadline: null  # slots, or "scenario" for each device's own; for todg it chooses epsilon and zeta
buffer: null  # Mbit in each queue; for todg it chooses epsilon

seeds: 10  # runs of each point
seed: 0  # the first run's seed
slots: 2000
warmup: 0  # slots that the measures leave out, or auto
matcher: auction  # auction, hungarian, distributed, or your own function, as my_module.mine
graph: ring  # for distributed: line, ring, complete, or edges such as [[0,1],[1,2]]
percentiles: true  # false leaves out the percentiles and delays.csv, and is faster
measures: []  # your own, as [my_module.Mine] or [{_target_: my_module.Mine, limit: 20}]
axes: {}  # swept keys of the scenario or the policy, such as {scenario.devices: [30, 45]}

out: null  # folder for the results, which can gain seeds and values; by default results/<a hash>
overwrite: false  # replace other results in that folder
chunk: null  # runs that are stored at a time; by default a few seconds' worth
backend: auto  # serial on the cores, batched on a GPU, or whichever should finish first
executor: local  # local or ray; for Slurm use -m hydra/launcher=submitit_slurm
address: null  # of an existing Ray cluster; by default a local one is started
workers: null  # threads, Ray workers or Slurm jobs; by default one for each core or GPU
gpus: null  # GPUs for each Ray worker or Slurm job; by default one on Ray, if JAX can use it
