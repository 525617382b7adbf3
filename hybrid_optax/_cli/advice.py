"""Explains errors in terms of the command's flags."""

from hybrid_optax._base.checks import MAX_STEPS
from hybrid_optax._base.errors import BudgetError, LabelError, RangeError, RowError, StepCountError


def flag(setting: str) -> str:
    """Returns the flag for a setting, such as "--step-size" for "step_size"."""
    return "--" + setting.replace("_", "-")


def explain_error(error: BaseException, command: str | None = None) -> str:
    """Returns one line that says what went wrong and, where known, which flags to change."""
    explained = _explained_for_stream if command == "stream" else _explained
    return " ".join(explained(error).split()) or type(error).__name__


def _explained_for_stream(error: BaseException) -> str:
    match error:
        case StepCountError(steps=steps):
            return f"{_too_many_updates(steps)} Lower --grad-evals."
        case MemoryError():
            return f"out of memory. Lower --records or --seeds. {error}"
    return str(error)


def _too_many_updates(steps: int) -> str:
    return f"The budget comes to {steps} updates, above the {MAX_STEPS} that Optax can count."


def _explained(error: BaseException) -> str:
    match error:
        case RangeError(argument=name, interval=interval, value=value):
            hint = "The upper end grows with --epochs." if name == "c1" else ""
            return f"{flag(name)} must lie in {interval}; got {value!r}. {hint}"
        case BudgetError(budget=budget, needed=needed):
            return (
                f"The budget is {budget} gradient evaluations, and the method needs at least "
                f"{needed}. Raise --epochs, or lower --batch-size."
            )
        case StepCountError(steps=steps):
            return f"{_too_many_updates(steps)} Raise --batch-size or lower --epochs."
        case LabelError(finding=finding, needs_choice=needs_choice):
            advice = "Say which class is positive with --positive-label." if needs_choice else ""
            return f"{finding} {advice}"
        case RowError(row=row, value=value):
            return (
                f"Row {row} of the data holds {value}, which is not finite, or too large to square "
                "at this --precision. Remove or fill such values, and scale the rows."
            )
        case MemoryError():
            return f"out of memory. Use a smaller file, or --precision float32. {error}"
    return str(error)
