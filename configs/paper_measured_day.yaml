# The paper's measured day on the SCE 56-bus feeder, which needs your own copy of the Smart* data.
#   eem-cosim compare paper_measured_day --policies dem,eem,hindsight \
#     --set profiles.load.file=smartstar_load.csv --set profiles.pv.file=smartstar_pv.csv
name: paper_measured_day
time: {start: "09:30", step_s: 30, steps: 600}
feeder:
  model: sce56
  controls: fixed
  commands: ["batchedit capacitor..* enabled=no"] # the published costs need the capacitors out of service
inverters:
  - {name: pv19, bus: "19", kw: 6000, overload: 1.3}
  - {name: pv45, bus: "45", kw: 6000, overload: 1.3}
profiles: # CSV files in local time, with a time column first; docs/paper.md says how to prepare them
  # 2 April 2011, by the minute: homes_01, homes_02, ..., each the mean of ten homes
  load: {file: smartstar_load.csv, normalize: true}
  # 12 August 2011, every 5 s: panel_1, panel_2, ...
  pv: {file: smartstar_pv.csv, normalize: true}
prices: {grid: 0.30, feed_in: 0.15}
limits: # the paper gives their squares
  average: [0.98, 1.02]
  instant: [0.97, 1.03]
  window_s: 600
controller: {policy: eem, model: branch_flow, step_size: 0.25}
