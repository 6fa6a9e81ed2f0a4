"""The ways to discretise the dynamics. Each is written for one lane, on flat vectors."""
