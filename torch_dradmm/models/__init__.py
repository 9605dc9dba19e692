"""Trained priors and the files that hold their weights."""
