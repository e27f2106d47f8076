"""Runs a user's function for many rows at once, where that provably gives the numbers of single calls.

The function itself is given nothing here but plain numbers. What runs is a copy of its code in a `sandbox`, from which
only constants and the pure functions of the `library` can be reached. Its arguments are `traced` numbers, which follow
one `execution_path` at a time. The `driver` covers a batch with such paths, and checks each against single calls.
"""
