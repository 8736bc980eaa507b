"""The process around a fit: its modes, warnings and devices."""
