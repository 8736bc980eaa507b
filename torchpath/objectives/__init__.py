"""The working form of a loss: value, gradient and curvature in flat float64 coordinates."""
