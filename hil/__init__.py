"""SunSpec devices, their safety, lab instruments and the emulator."""
