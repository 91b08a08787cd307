"""Simulated corpora. They prove that the pipeline runs, and say nothing about accuracy."""
