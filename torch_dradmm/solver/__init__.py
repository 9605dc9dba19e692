"""DR-ADMM: the step, its subproblems, the schedules, the loops and the backward passes."""
