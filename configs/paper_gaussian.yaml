# The paper's first experiment: an hour of Gaussian load and sun on the SCE 56-bus feeder.
#   eem-cosim compare paper_gaussian --policies dem,eem,hindsight
name: paper_gaussian
seed: 0
time: {step_s: 30, steps: 120}
feeder:
  model: sce56
  controls: fixed
  commands: ["batchedit capacitor..* enabled=no"] # the published costs need the capacitors out of service
inverters:
  - {name: pv19, bus: "19", kw: 6000, overload: 1.3}
  - {name: pv45, bus: "45", kw: 6000, overload: 1.3}
profiles:
  load: {synthetic: gaussian, mean: 0.4, relative_std: 0.05} # 40% of the peak
  pv: {synthetic: gaussian, mean: 0.8, relative_std: 0.05} # 80% of the rating
prices: {grid: 0.30, feed_in: 0.15}
limits: # the paper gives their squares
  average: [0.98, 1.02]
  instant: [0.97, 1.03]
  window_s: 600
controller: {policy: eem, model: branch_flow, step_size: 0.1}
