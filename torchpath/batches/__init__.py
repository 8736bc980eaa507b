"""Many problems on one X, and the selection that is stable over many subsamples."""
