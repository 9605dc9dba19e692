"""Scenes, blurs and cameras, in NumPy."""
