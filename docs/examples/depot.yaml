# IEEE 13 in the evening, with a new load at bus 680 whose power depot.py decides.
time: {start: "19:00", step_s: 180, steps: 60}
feeder:
  model: ieee13
  controls: fixed
  commands: ["new load.depot bus1=680 phases=3 kv=4.16 kw=1500 pf=0.98 vminpu=0.8"]
inverters:
  - {name: pv675, bus: "675", kw: 500}
profiles:
  load: {synthetic: homes, scale: 0.9, relative_std: 0.02}
  pv: {synthetic: clear}
limits: {average: [0.95, 1.07], instant: [0.94, 1.08], window_s: 900}
controller: {policy: none}
helics:
  guests: [depot]
  publish:
    - {topic: feeder/depot_voltages, quantity: voltage, element: "680"}
  subscribe:
    - {topic: depot/kw, target: load_kw, element: depot}
