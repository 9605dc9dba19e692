"""The recipes: one function for each imaging job, which estimates whatever it is not given."""
