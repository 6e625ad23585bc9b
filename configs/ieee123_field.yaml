# IEEE 123 as a utility would run it: no forecast, a wrong model, noisy meters at the inverters only, commanded taps.
name: ieee123_field
seed: 0
time: {start: "10:00", step_s: 30, steps: 360}
feeder:
  model: ieee123
  controls: dispatched # under a policy that commands no taps, the regulators act by themselves
inverters:
  - {name: pv114, bus: "114.1", kw: 1000, overload: 1.1, standard: ieee1547} # phase A only
  - {name: pv96, bus: "96.2", kw: 700, overload: 1.1, standard: ieee1547}
  - {name: pv85, bus: "85.3", kw: 800, overload: 1.1, standard: ieee1547}
  - {name: pv65, bus: "65", kw: 1500, overload: 1.1, standard: ieee1547} # all three phases
profiles:
  load: {synthetic: homes, scale: 0.8}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits:
  average: [0.95, 1.05] # ANSI C84.1, range A
  instant: [0.917, 1.058] # and range B
  window_s: 600
  line_loading_percent: 100
  transformer_loading_percent: 100
meters: inverters
channel: {voltage_noise_pu: 0.001}
controller: {policy: eem_window, forecast: persistence, impedance_error: 0.15}
