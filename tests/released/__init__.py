"""What a release left in users' hands, and the code that describes or reproduces it."""
