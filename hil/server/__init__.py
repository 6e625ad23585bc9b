"""A SunSpec register map, and Modbus servers for whatever stands behind one."""
