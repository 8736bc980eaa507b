"""Paths and solutions, independent of the solver that computed them."""
