"""The process around a fit: its modes, threads, warnings and devices."""
