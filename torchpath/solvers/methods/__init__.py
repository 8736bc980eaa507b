"""The kinds of `Method`: ways to minimise on a working set."""
