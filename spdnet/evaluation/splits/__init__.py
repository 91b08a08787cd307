"""Dividing the data into folds, and the guard against leaks."""
