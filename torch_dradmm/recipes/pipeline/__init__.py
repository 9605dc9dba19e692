"""From a `Measurement` and a prior to a picture."""
