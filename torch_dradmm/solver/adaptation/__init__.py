"""What the solver tunes as it goes: β, and the inner iterations."""
