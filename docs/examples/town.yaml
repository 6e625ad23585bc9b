# IEEE 13 with automatic regulators, at bus 5 of case9.py.
time: {start: "16:00", step_s: 120, steps: 30}
feeder: {model: ieee13, controls: auto}
inverters:
  - {name: pv675, bus: "675", kw: 2000, overload: 1.1}
profiles: {load: {synthetic: homes}, pv: {synthetic: clear}}
limits: {average: [0.94, 1.06], instant: [0.92, 1.08]}
controller: {policy: none}
helics:
  name: town
  guests: [transmission]
  iterate: {tolerance_pu: 1.0e-5}
  publish:
    - {topic: "{name}/load", quantity: substation_power}
  subscribe:
    - {topic: "transmission/{name}/voltage", target: source_pu}
