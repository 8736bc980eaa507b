"""The state of the process during a fit: autograd and precision modes, warnings and devices."""
