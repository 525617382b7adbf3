"""Runs a command and turns its errors into one line and an exit status."""

import sys
from collections.abc import Sequence

import jax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._cli import arguments, compare, experiment, output, sweep


def main(argv: Sequence[str] | None = None) -> int:
    args = arguments.parser().parse_args(argv)
    try:
        for module in ("sklearn", "matplotlib", "tqdm"):  # Before the work, not after it.
            import_extra(module, "cli")
        output.refuse_overwrite(args)
        if args.command == "sweep":
            sweep.swept_values(args)
        with jax.enable_x64(args.precision == "float64"):
            prepared = experiment.prepare(args)
            command = sweep.sweep if args.command == "sweep" else compare.compare
            return command(args, prepared, output.Output(args, prepared))
    except (ValueError, OSError, ImportError, MemoryError, jax.errors.JaxRuntimeError) as error:
        print("hybrid-optax: error:", *str(error).split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("hybrid-optax: interrupted; the methods that finished are saved.", file=sys.stderr)
        return 130
