"""The step on a CPU, with all that lies between the transforms in compiled loops."""
