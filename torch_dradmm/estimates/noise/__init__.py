"""The level and the kind of a measurement's noise."""
