"""What can be read off a measurement `(N, C, *spatial)`: its noise, its white level, its scene.

Every estimate is one for each sample, is differentiable, and scales with the data.
"""
