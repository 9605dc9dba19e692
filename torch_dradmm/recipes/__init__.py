"""One function for each common job: an array in, an array out, nothing to tune."""
