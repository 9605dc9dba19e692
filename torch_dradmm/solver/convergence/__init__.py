"""How far an iterate is from the optimum, and whether to stop."""
