"""SunSpec models, points and vendor habits."""
