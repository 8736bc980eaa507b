"""Batches of problems that share one X, and stability selection."""
