"""Local control under central dispatch: each setpoint carries a curve that its inverter follows by itself."""
