"""The function that stands in for the unknown model of imported runs.

It has a file of its own, since planning reads the source of all that a model's file imports.
"""


def no_model(points: object) -> None:
    """Take a matrix, so that a factor may have any name, and compute nothing."""
