"""Recordings: a file for each format, and the one way to open and read them all."""
