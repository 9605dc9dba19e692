"""CUDA graphs that outlive a solve: work that repeats on the same shapes becomes one launch."""
