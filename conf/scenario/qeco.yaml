# The setting of QECO (arXiv 2311.02525), which extends that of Tang and Wong.
base: tang
devices: 20
servers: 2
tasks:
  size: {low: 1, high: 7}
  cycles_per_bit: {kind: choice, values: [197, 297, 397]}
local: {frequency: 2600}
edge: {frequency: 42000}
