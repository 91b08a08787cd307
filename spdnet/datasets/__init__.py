"""Corpus layouts, the tasks that label them, and simulators."""
