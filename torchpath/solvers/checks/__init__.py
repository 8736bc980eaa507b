"""The kinds of `Check`: ways to find the coordinates that a working set lacks."""
