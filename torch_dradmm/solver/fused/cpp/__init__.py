"""The back end for CPUs: C++ kernels, built on first use and called through ctypes."""
