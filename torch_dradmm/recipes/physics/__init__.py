"""The forward models: how a scene becomes a measurement."""
