"""The command's options, and its entry point, which turns errors into a one-line message."""

import argparse
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._base.types import VERSION
from hybrid_optax._cli import compare, experiment, stream, sweep
from hybrid_optax._cli.experiment import (
    BUNDLED,
    COMPARE_ONLY,
    METHODS,
    PRESETS,
    PROBLEMS,
    explain_error,
    flag,
)
from hybrid_optax._cli.output import Output, refuse_overwrite
from hybrid_optax._start_up import INTERRUPTED, end_start_up

_COMMANDS = {"compare": compare.compare, "stream": stream.stream, "sweep": sweep.sweep}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command with `argv`, by default the process's arguments, and returns its status."""
    output = command = None
    try:
        args = parse(argv)
        command = args.command
        for module in ("sklearn", "matplotlib", "tqdm"):  # Fail early if one is missing.
            import_extra(module, "cli")
        refuse_overwrite(args)
        with jax.enable_x64(args.precision == "float64"), warnings.catch_warnings():
            # The subcommands report divergence themselves, with advice that names their flags.
            warnings.filterwarnings("ignore", ".*(diverged|not finite at the)", RuntimeWarning)
            prepared = stream.prepare() if args.command == "stream" else experiment.prepare(args)
            end_start_up()
            output = Output(args, prepared)
            return _COMMANDS[args.command](args, prepared, output)
    except (ValueError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print("hybrid-optax: error:", explain_error(error, command), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        saved = "nothing was saved"
        if output is not None and output.has_records:
            saved = f"the results so far are in {output.folder}"
        print(f"hybrid-optax: interrupted; {saved}.", file=sys.stderr)
        return INTERRUPTED
    finally:
        if output is not None:
            output.remove_if_unused()


class _Parser(argparse.ArgumentParser):
    """An argument parser that accepts no abbreviations and reports an error in one line."""

    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(allow_abbrev=False, **kwargs)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hybrid-optax: error: {message}. See `{self.prog} --help`.\n")


def _number_type(
    kind: Callable[[str], float], wanted: str, accept: Callable[[float], bool]
) -> Callable[[str], float]:
    """Returns an argparse type that converts with `kind` and validates with `accept`."""

    def parse(text: str) -> float:
        try:
            if accept(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, got {text!r}")

    return parse


_COUNT = _number_type(int, "a whole number from 1 up", lambda value: value >= 1)
_BUDGET = _number_type(int, "a whole number from 1000 up", lambda value: value >= 1000)
_SEED = _number_type(int, "a whole number from 0 to 2147483647", lambda value: 0 <= value < 2**31)
_FINITE = _number_type(float, "a number", math.isfinite)
_POSITIVE = _number_type(float, "a number above 0", lambda value: 0 < value < math.inf)
_NON_NEGATIVE = _number_type(float, "a number from 0 up", lambda value: 0 <= value < math.inf)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Returns the parsed options, or exits with status 2 if they are invalid."""
    parser = _Parser(
        prog="hybrid-optax",
        description="Run variance-reduced methods and their rivals.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {VERSION}")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{stream,compare,sweep}"
    )
    names = ", ".join(METHODS)

    stream = commands.add_parser(
        "stream",
        help="draw the hybrids beside Adam and the statistical limit, on a table in raw units",
        description="Fit scikit-learn's wine table, unscaled, from rows drawn at random.",
    )
    stream.add_argument(
        "--grad-evals",
        type=_BUDGET,
        default=500_000,
        metavar="N",
        help="the budget, in single-sample gradients (default: %(default)s)",
    )
    _add_seed_options(stream, seeds=7)
    _add_output_options(stream, records=200)
    stream.set_defaults(precision="float64")

    compare = commands.add_parser(
        "compare",
        help="run several methods and plot them side by side",
        description="Run several methods; print a table, and write a figure, a CSV and a JSON.",
        epilog="Example: hybrid-optax compare w8a --test-data w8a_test --preset single-sample",
    )
    group = _add_shared_options(compare).add_argument
    group(
        "--preset",
        choices=PRESETS,
        default="single-sample",
        help="methods and a batch size: overview sets the untuned methods beside their rivals, and "
        "the others are the paper's groups (default: %(default)s)",
    )
    group(
        "--methods",
        nargs="+",
        choices=[*METHODS, *COMPARE_ONLY],
        metavar="NAME",
        help=f"methods in place of the preset's, from: {names}, {', '.join(COMPARE_ONLY)}",
    )

    sweep_parser = commands.add_parser(
        "sweep",
        help="run one method over a grid of one or two settings",
        description="Run one method over every combination of the given values, in one program.",
        epilog="Example: hybrid-optax sweep train.txt --c1 0.1 1 10 --smoothness 0.1 0.45",
    )
    group = _add_shared_options(sweep_parser).add_argument
    group(
        "--method",
        choices=METHODS,
        default="hybrid_sl",
        metavar="NAME",
        help=f"one of: {names} (default: %(default)s)",
    )
    for name, meaning in sweep.SETTINGS.items():
        group(flag(name), nargs="+", type=_FINITE, metavar="X", help=f"values of {meaning}")
    group("--chunk-size", type=_COUNT, metavar="N", help="configurations at once, to cap memory")

    args, unknown = parser.parse_known_args(argv)
    command = commands.choices[args.command]
    if unknown:
        command.error(f"unrecognized arguments: {' '.join(unknown)}")
    if command is sweep_parser:
        try:
            sweep.swept_values(args)
        except ValueError as error:
            command.error(str(error))
    return args


def _add_shared_options(command: argparse.ArgumentParser) -> Any:
    """Adds the options common to `compare` and `sweep`, and returns the group of method options."""
    data = command.add_argument_group("data and problem").add_argument
    data(
        "data",
        nargs="?",
        default=BUNDLED,
        help="a LIBSVM file, or one of w8a, rcv1.binary, real-sim, news20.binary, url and epsilon "
        "to download (default: %(default)s, which comes with scikit-learn)",
    )
    data("--test-data", metavar="DATA", help="a file, or a name such as w8a_test")
    data("--positive-label", type=_FINITE, metavar="Y", help="the class to tell from all others")
    data(
        "--no-normalize",
        dest="normalize",
        action="store_false",
        help="keep the rows as written; by default each is scaled to unit norm",
    )
    data("--problem", choices=PROBLEMS, default="nonconvex_logistic", help="(default: %(default)s)")
    data(
        "--lam",
        type=_NON_NEGATIVE,
        help="regularization strength (default: 0.1 for nonconvex_logistic, otherwise 0.01)",
    )

    methods = command.add_argument_group("methods")
    run = methods.add_argument
    run(
        "--epochs",
        type=_POSITIVE,
        default=20.0,
        help="the budget, in passes' worth of gradient evaluations (default: 20)",
    )
    run("--batch-size", type=_COUNT, metavar="N", help="(default: the preset's or the method's)")
    _add_seed_options(methods, seeds=3)
    run(
        "--precision",
        choices=("float64", "float32"),
        default="float64",
        help="float32 hides squared gradient norms below about 1e-14 (default: %(default)s)",
    )

    _add_output_options(command, records=40)
    return methods


def _add_seed_options(group: Any, seeds: int) -> None:
    add = group.add_argument
    add("--seeds", type=_COUNT, default=seeds, metavar="N", help=f"runs of each (default: {seeds})")
    add("--seed", type=_SEED, default=0, metavar="N", help="the runs' parent seed (default: 0)")


def _add_output_options(command: argparse.ArgumentParser, records: int) -> None:
    add = command.add_argument_group("output").add_argument
    add("--output", type=Path, metavar="FOLDER", help="(default: results, then results-2, ...)")
    add("--overwrite", action="store_true", help="replace results already in --output")
    add(
        "--records",
        type=_COUNT,
        default=records,
        metavar="N",
        help=f"points a curve (default: {records})",
    )
    add("--quiet", action="store_true", help="show no progress bars")
