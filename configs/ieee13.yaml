# Three PV plants on the small, heavily unbalanced IEEE 13 feeder, with its regulators at work.
name: ieee13
seed: 0
time: {start: "11:00", step_s: 30, steps: 240}
feeder:
  model: ieee13
  controls: auto
inverters:
  - {name: pv675, bus: "675", kw: 2500, overload: 1.1}
  - {name: pv652, bus: "652.1", kw: 500, overload: 1.1}
  - {name: pv646, bus: "646.2.3", kw: 600, overload: 1.1} # between two phases
profiles:
  load: {synthetic: homes, scale: 0.8}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits: {average: [0.96, 1.04], instant: [0.95, 1.05], window_s: 600}
controller: {policy: eem_window, model: unbalanced}
