"""Checks in NumPy alone. Each takes a `Batch` and its `Answers`, and gives an error per problem."""
