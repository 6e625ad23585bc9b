# IEEE 13 at sunset, fed by transmission.py.
time: {start: "16:30", step_s: 120, steps: 60}
feeder: {model: ieee13, controls: auto}
inverters:
  - {name: pv675, bus: "675", kw: 2500, overload: 1.1}
profiles:
  load: {synthetic: homes}
  pv: {synthetic: clear}
limits: {average: [0.96, 1.06], instant: [0.94, 1.08]}
controller: {policy: dem}
helics:
  guests: [transmission]
  publish:
    - {topic: feeder/load, quantity: substation_power}
  subscribe:
    - {topic: transmission/voltage, target: source_pu}
