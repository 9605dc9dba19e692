"""`Reconstruction`, which turns an operator, a fidelity and priors into the paper's problem."""
