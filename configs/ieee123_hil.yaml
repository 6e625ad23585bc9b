# The IEEE 123 scenario with one plant played by an emulated SunSpec inverter, over Modbus on loopback.
name: ieee123_hil
seed: 0
time: {start: "10:00", step_s: 30, steps: 360} # add speed: 1 to hold it to the wall clock
feeder:
  model: ieee123
  controls: fixed
inverters:
  - {name: pv114, bus: "114.1", kw: 1000, overload: 1.1}
  - {name: pv96, bus: "96.2", kw: 700, overload: 1.1}
  - {name: pv85, bus: "85.3", kw: 800, overload: 1.1}
  - {name: pv65, bus: "65", kw: 1500, overload: 1.1}
profiles:
  load: {synthetic: homes, scale: 0.8}
  pv: {synthetic: clouds}
prices: {grid: 0.30, feed_in: 0.15}
limits: {average: [0.98, 1.02], instant: [0.97, 1.03], window_s: 600}
controller: {policy: eem_window, model: unbalanced}
hil:
  devices:
    - inverter: pv114
      address: emulated # for a real device, paste the lines that `eem-cosim hil probe` prints
      emulator: {kind: legacy, kw: 10} # try gain: 0.5, or lag_s: 20
