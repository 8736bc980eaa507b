"""The most accurate model within a budget: choose its terms, refit them, and move any centres."""
