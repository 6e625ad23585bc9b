"""Modbus and SCPI connections, and the record of their traffic."""
