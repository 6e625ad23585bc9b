"""An inverter emulator behind a real Modbus server."""
