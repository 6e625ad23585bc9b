# Four PV plants under broken cloud on the unbalanced IEEE 123 feeder. Uncontrolled, they break the limits.
name: ieee123
seed: 0
time: {start: "10:00", step_s: 30, steps: 360}
feeder:
  model: ieee123
  controls: fixed # or dispatched; under auto, the regulators hold voltages above these limits
inverters:
  - {name: pv114, bus: "114.1", kw: 1000, overload: 1.1} # phase A only
  - {name: pv96, bus: "96.2", kw: 700, overload: 1.1}
  - {name: pv85, bus: "85.3", kw: 800, overload: 1.1}
  - {name: pv65, bus: "65", kw: 1500, overload: 1.1} # all three phases
profiles:
  load: {synthetic: homes, scale: 0.8}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits: {average: [0.98, 1.02], instant: [0.97, 1.03], window_s: 600}
controller: {policy: eem_window, model: unbalanced}
