"""Scores, events, intervals and tests: arrays in, numbers out."""
