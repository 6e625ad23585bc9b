# Two 6 MW plants under broken cloud on the balanced SCE 56-bus feeder.
name: sce56
seed: 0
time: {start: "10:00", step_s: 30, steps: 360}
feeder:
  model: sce56
  controls: fixed
inverters:
  - {name: pv19, bus: "19", kw: 6000, overload: 1.3}
  - {name: pv45, bus: "45", kw: 6000, overload: 1.3}
profiles:
  load: {synthetic: homes}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits: {average: [0.98, 1.02], instant: [0.97, 1.03], window_s: 600}
controller: {policy: eem_window, model: unbalanced}
