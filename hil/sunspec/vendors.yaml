# How each vendor's inverters differ from the generic profile. `manufacturer` is a regular expression, matched at the
# start of the common model's Mn in any letter case. The other keys are those of VendorProfile.
generic: {}
sma:
  manufacturer: 'SMA\b'
  control_model: 123
  q_mode: wmax
  enable: once # cyclic writes to anything but the setpoints wear out the flash
  trust_readback: false # at full power it can read "limit 0 %, enabled", or its setpoints as not implemented
  min_interval_s: 10
  settle_s: 7
  response_s: 15 # its measurements can take 10 s to show a change
fronius:
  manufacturer: 'Fronius'
  control_model: 123
  q_mode: varmax # the mode register is fixed at this
fimer:
  manufacturer: 'FIMER|ABB\b|Power-One'
  control_model: 123
kaco:
  manufacturer: 'KACO'
  control_model: 123
  q_mode: wmax
  response_s: 10
  keeps_timer: true # a revert time of 0 reads as 0, and then returns to the time before
kostal:
  manufacturer: 'Kostal'
  enable: once
  write_function: 6 # function 16 is rejected on the limit
outback:
  manufacturer: 'OutBack'
  control_model: 704
  q_mode: wmax # only the percentage is implemented
