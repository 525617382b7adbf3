"""Errors that carry their facts as attributes, so that the command can explain them in flags."""


class _ErrorWithFacts(ValueError):
    def __init__(self, message: str, **facts: object) -> None:
        super().__init__(message)
        vars(self).update(facts)


class RangeError(_ErrorWithFacts):
    """The `value` of an `argument` lies outside its `interval`."""

    argument: str
    interval: str
    value: float


class BudgetError(_ErrorWithFacts):
    """A `budget` of gradient evaluations is below the least that is `needed`."""

    budget: int
    needed: int


class StepCountError(_ErrorWithFacts):
    """A method has more `steps` than can be counted."""

    steps: int


class LabelError(_ErrorWithFacts):
    """Labels cannot be mapped to ±1. `needs_choice` is whether naming the positive one would do."""

    finding: str
    needs_choice: bool


class RowError(_ErrorWithFacts):
    """A `row` of features holds a `value` that is not finite, or whose square is not."""

    row: int
    value: float
