# The paper's 1.2 MW plant at bus 114, on the whole unbalanced IEEE 123 feeder and with synthetic profiles.
#   eem-cosim compare paper_ieee123 --policies none,dem,eem
# docs/paper.md lists what differs from the paper, and how to play its measured day here.
name: paper_ieee123
seed: 0
time: {start: "09:30", step_s: 30, steps: 600}
feeder:
  model: ieee123
  controls: fixed # at neutral taps
inverters:
  - {name: pv114, bus: "114.1", kw: 1200, overload: 1.1} # the bus has phase A only
profiles:
  load: {synthetic: homes, scale: 0.8}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits:
  average: [0.98, 1.02]
  instant: [0.97, 1.03]
  window_s: 600
controller: {policy: eem, model: unbalanced, step_size: 0.1}
