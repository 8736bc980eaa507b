"""Searches for the λ at which a solution has a given number of terms."""
