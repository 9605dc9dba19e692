"""The geometries of CT and MRI."""
