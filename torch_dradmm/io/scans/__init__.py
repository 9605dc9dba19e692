"""The raw files of CT and MRI scanners."""
