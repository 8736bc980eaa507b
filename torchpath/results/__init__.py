"""Paths and solutions, which do not know how they were found."""
