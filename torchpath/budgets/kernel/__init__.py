"""Kernel expansions with a given number of centres."""
