name: ieee13
seed: 0
time:
  start: '11:00'
  step_s: 30.0
  steps: 4
  speed: null
feeder:
  model: ieee13
  controls: auto
  commands: []
inverters:
- name: pv675
  bus: '675'
  kw: 2500.0
  kva: 2500.0
  overload: 1.1
- name: pv652
  bus: '652.1'
  kw: 500.0
  kva: 500.0
  overload: 1.1
- name: pv646
  bus: '646.2.3'
  kw: 600.0
  kva: 600.0
  overload: 1.1
profiles:
  load: {scale: 0.8, synthetic: homes, relative_std: 0.15}
  pv: {scale: 1.0, synthetic: clouds, cover: 0.4, correlation: 0.7}
prices: {grid: 0.3, feed_in: 0.15}
limits:
  average: [0.95, 1.06]
  instant: [0.94, 1.07]
  window_s: 60.0
  buses: all
  exclude: []
  unbalance_percent: null
  line_loading_percent: null
  transformer_loading_percent: null
  line_amps: {}
controller:
  policy: eem
  model: unbalanced
  step_size: 0.1
  forecast: perfect
  forecast_std: 0.05
  feedback: measured
  curves:
    volt_var:
    - [0.92, 0.44]
    - [0.98, 0.0]
    - [1.02, 0.0]
    - [1.08, -0.44]
    volt_watt:
    - [1.06, 1.0]
    - [1.1, 0.2]
  options: {}
channel: {voltage_noise_pu: 0.0, power_noise: 0.0, delay_steps: 0, loss: 0.0}
hil:
  devices:
  - inverter: pv652
    address: emulated
    unit: 1
    serial: null
    profile: auto
    overrides: {control_model: null, q_mode: null, enable: null, write_function: null, trust_readback: null, min_interval_s: null,
      settle_s: null, request_gap_s: null, rated_kw: null, rated_kvar: null}
    safe: {p_pct: null, q_pct: 0.0}
    max_p_pct: 100.0
    max_q_pct: 100.0
    p_ramp_pct_per_s: 50.0
    q_ramp_pct_per_s: 50.0
    revert_s: null
    allow_no_revert_timer: false
    q_command_sign: 1
    q_measurement_sign: 1
    tolerance_pct: 3.0
    timeout_s: 1.0
    emulator:
      kind: legacy
      dump: null
      kw: 10.0
      kva: null
      kvar: null
      lag_s: 0.0
      gain: 1.0
      revert_timers: true
      faults: []
  instruments: []
  on_fault: stop
  fault_steps: 5
  watchdog_s: null
run: {start_timeout_s: 120.0, step_timeout_s: 300.0}
