"""The command's entry point, which turns errors into a one-line message and an exit status."""

import sys
import warnings
from collections.abc import Sequence

import jax

from hybrid_optax._base.checks import import_extra
from hybrid_optax._cli import arguments, compare, experiment, stream, sweep
from hybrid_optax._cli.advice import explain_error
from hybrid_optax._cli.output import Output, refuse_overwrite
from hybrid_optax._start_up import INTERRUPTED, end_start_up

_COMMANDS = {"compare": compare.compare, "stream": stream.stream, "sweep": sweep.sweep}


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command with `argv`, by default the process's arguments, and returns its status."""
    output = command = None
    try:
        args = arguments.parse(argv)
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
