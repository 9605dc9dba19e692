"""Gradients of a solution."""
