"""The tasks, each with all that it knows: its examples, its scores and its summary of a new recording."""
