# SCE 56 with a dispatched plant, at bus 9 of case9.py.
time: {start: "16:00", step_s: 120, steps: 30}
feeder: {model: sce56}
inverters:
  - {name: pv45, bus: "45", kw: 5000, overload: 1.1}
profiles: {load: {synthetic: homes}, pv: {synthetic: clear}}
limits: {average: [0.92, 1.06], instant: [0.9, 1.08]}
controller: {policy: dem}
helics:
  name: valley
  guests: [transmission]
  iterate: {tolerance_pu: 1.0e-5}
  publish:
    - {topic: "{name}/load", quantity: substation_power}
  subscribe:
    - {topic: "transmission/{name}/voltage", target: source_pu}
