"""Rewords the library's errors, which name arguments, in terms of the command's flags."""

import re

_WITH_FLAGS = "epochs|batch_size|c1|beta|smoothness|step_size|learning_rate|c|positive_label|lam"
_REWORDED = {
    "`init_batch_size` or ": "",
    "is sqrt(rho * init_batch_size * num_steps), where beta reaches 0": "grows with `epochs`",
    "`num_steps` × `num_stages` is": "The budget comes to",
    "Use larger batches or a smaller budget": "Raise `batch_size` or lower `epochs`",
    "`grad_evals`": "`epochs`",
    "`X`": "the data",
    " Or read them as written, with `keep_labels=True`.": "",
}


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def in_flags(error: BaseException) -> str:
    """The error on one line."""
    text = " ".join(str(error).split())
    if isinstance(error, MemoryError):
        return f"out of memory. Use a smaller file, or --precision float32. {text}".strip()
    for old, new in _REWORDED.items():
        text = text.replace(old, new)
    return re.sub(f"`({_WITH_FLAGS})`", lambda found: flag(found[1]), text) or type(error).__name__
