# IEEE 123 under cloud, with local volt-var curves, at bus 7 of case9.py.
time: {start: "16:00", step_s: 120, steps: 30}
feeder: {model: ieee123, controls: fixed}
inverters:
  - {name: pv65, bus: "65", kw: 1500, overload: 1.1}
  - {name: pv114, bus: "114.1", kw: 300, overload: 1.1}
profiles: {load: {synthetic: homes, scale: 0.8}, pv: {synthetic: clouds}}
limits: {average: [0.92, 1.06], instant: [0.9, 1.08]}
controller: {policy: volt_var}
helics:
  name: suburb
  guests: [transmission]
  iterate: {tolerance_pu: 1.0e-5}
  publish:
    - {topic: "{name}/load", quantity: substation_power}
  subscribe:
    - {topic: "transmission/{name}/voltage", target: source_pu}
