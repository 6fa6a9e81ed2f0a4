"""What is solved: the dynamics, its schedules, the objective, penalties, and how a run ends."""
