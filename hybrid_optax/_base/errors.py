"""Errors with their details as attributes, so that the command can restate them with its flags."""


class _DetailedError(ValueError):
    """A `ValueError` that stores its keyword arguments as attributes."""

    def __init__(self, message: str, **details: object) -> None:
        super().__init__(message)
        vars(self).update(details)


class RangeError(_DetailedError):
    """The `value` of an `argument` lies outside its `interval`."""

    argument: str
    interval: str
    value: float


class BudgetError(_DetailedError):
    """The `budget` of gradient evaluations is below the minimum, `needed`."""

    budget: int
    needed: int


class StepCountError(_DetailedError):
    """A method has more `steps` than Optax's int32 counter can hold."""

    steps: int


class LabelError(_DetailedError):
    """The labels cannot be mapped to ±1.

    Attributes:
        finding: What is wrong with the labels, without advice on how to fix it.
        needs_choice: Whether choosing the positive label would fix it.
    """

    finding: str
    needs_choice: bool


class RowError(_DetailedError):
    """A `row` of features holds a `value` that is not finite, or whose square overflows."""

    row: int
    value: float


class AnotherJobError(ValueError):
    """Raised for a checkpoint that is intact but belongs to another job."""
