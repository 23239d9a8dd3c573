"""The command line's grammar and exit codes."""

import argparse
from collections.abc import Sequence

from torchgpm import __version__
from torchgpm.experiments.methods import METHODS

REACHED, MISSED, BAD_INPUT, CHECK_FAILED, INTERRUPTED = 0, 1, 2, 3, 130
_CODES = "Exit codes: 0 target reached, 1 target missed, 2 bad input, 3 replay failed, 130 Ctrl-C, 143 SIGTERM."


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Words that are left over continue --variables. With nargs, it would swallow a NAME and PULSE after it."""
    parser = make_parser()
    arguments, rest = parser.parse_known_args(argv)
    if rest and getattr(arguments, "variables", None) and not any(word.startswith("-") for word in rest):
        arguments.variables += _names(",".join(rest))
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchgpm", description="Learn quantum control pulses under hard limits.", epilog=_CODES
    )
    parser.add_argument("--version", action="version", version=f"torchgpm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the built-in experiments")

    def command(name: str, description: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=description, description=f"{description[0].upper()}{description[1:]}.", epilog=_CODES
        )
        _add_problem(added)
        return added

    run = command("run", "optimize a pulse, and replay it with SciPy")
    _add_training(run, None)
    guesses = run.add_mutually_exclusive_group()
    guesses.add_argument("--starts", type=int, help="take the best of this many random guesses")
    guesses.add_argument("--initial", metavar="PULSE", help="start from a pulse file of any kind that load_pulse reads")
    guesses.add_argument("--shortest", action="store_true", help="search for the least duration that meets --terminal")

    sweep = command("sweep", "optimize a large batch in chunks")
    _add_training(sweep, "+")
    guesses = sweep.add_mutually_exclusive_group()
    guesses.add_argument("--guesses", type=int, help="this many random guesses for each member")
    guesses.add_argument("--initial", metavar="PULSE", help="start from a pulse file of any kind that load_pulse reads")
    sweep.add_argument("--random-gates", type=int, metavar="COUNT", help="replace the target by Haar-random gates")
    sweep.add_argument("--memory-gb", type=float, help="what one chunk may use (default 0.5)")
    sweep.add_argument("--chunk-size", type=int, help="members in a chunk, in place of --memory-gb")
    sweep.add_argument(
        "--scheduler", dest="client", metavar="ADDRESS", help="a Dask scheduler, whose workers do the work"
    )

    verify = command("verify", "replay a pulse with SciPy, and check its constraints")
    _add_pulse(verify, ", or a result.pt")
    verify.add_argument("--level", type=float, default=0.0, help="the converter's level, for a file that was rounded")
    export = command("export", "write a pulse for an instrument")
    _add_pulse(export, "")
    export.add_argument("output", metavar="OUTPUT", help="a .csv, .npz, .qasm, .seq or .json file, or a Bruker shape")
    export.add_argument(
        "--format",
        choices=("csv", "npz", "qasm", "bruker", "pulseq", "pulser"),
        help="by default from the suffix: none is bruker, .seq is pulseq, .json is pulser",
    )
    export.add_argument("--time-unit", help="the problem's, such as ms. Bruker, Pulseq and Pulser need it")
    export.add_argument(
        "--channels",
        type=_rows,
        nargs="+",
        metavar="I[,Q]",
        help="the rows of each channel, by number or name, as in --channels 0,1 2 or --channels 'qubit I,qubit Q' flux",
    )
    export.add_argument(
        "--rabi-per-control",
        type=float,
        metavar="RATE",
        help="the angular Rabi frequency under a control of 1 (default: read from the operators)",
    )
    export.add_argument("--granularity", type=int, metavar="SAMPLES", help="append zeros up to a multiple of this")
    export.add_argument("--min-samples", type=int, metavar="SAMPLES", help="append zeros up to this length")
    export.add_argument("--max-samples", type=int, metavar="SAMPLES", help="refuse a longer waveform")
    export.add_argument("--sample-rate", type=float, help="samples per unit of time: GS/s if time is in ns")
    export.add_argument("--bits", type=int, help="round to a converter with this many bits")
    export.add_argument("--full-scale", type=float, help="the control that plays as 1 (default: the largest bound)")
    export.add_argument("--refine", type=int, metavar="ITERATIONS", help="optimize again on the instrument's grid")
    export.add_argument(
        "--quadrature-sign",
        type=int,
        choices=(-1, 1),
        help="write I + i * sign * Q (for .qasm the default is -1, for a frame that turns as exp(+iwt))",
    )
    return parser


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _rows(text: str) -> tuple[int | str, ...]:
    return tuple(map(_row, text.split(",")))


def _row(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text.strip()


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", metavar="NAME", help="an experiment from `torchgpm list`, or a .py file that defines `problem`"
    )
    parser.add_argument(
        "--engine",
        help="torchdiffeq (the default); fused, which is far faster on a CPU and needs Numba; "
        "or auto, the fastest that is installed and runs on the device",
    )
    parser.add_argument("--tolerance", type=float, help="bound on the error of the final state (default 1e-8)")
    parser.add_argument("--json", action="store_true", help="print the summary as JSON")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")
    files = parser.add_argument_group("reading a pulse file that does not say")
    files.add_argument("--interpolation", choices=("linear", "constant"), help="whether samples are joined or held")
    files.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    files.add_argument("--duration", type=float, help="of a file that holds no times (default: the problem's)")
    files.add_argument(
        "--peak",
        type=float,
        help="the control at 100%% of a Bruker shape (default: the full scale that export noted, or the largest bound)",
    )
    files.add_argument("--phase-unit", choices=("deg", "rad"), help="of a phase whose name does not say")
    files.add_argument("--sheet", help="the sheet to read from an .xlsx file")
    files.add_argument(
        "--variables",
        type=_names,
        metavar="NAMES",
        help="the arrays to read from .mat or .npz, as in --variables t I Q or --variables t,I,Q",
    )


def _add_pulse(parser: argparse.ArgumentParser, more: str) -> None:
    parser.add_argument("pulse", metavar="PULSE", help=f"a pulse file of any kind that load_pulse reads{more}")
    parser.add_argument("--member", type=int, default=0, help="which member of a batch")


def _add_training(parser: argparse.ArgumentParser, values: str | None) -> None:
    method = parser.add_argument_group("method (by default the experiment's own)")
    method.add_argument("--method", choices=METHODS, metavar="METHOD", help=f"one of {', '.join(METHODS)}")
    method.add_argument(
        "--lr", "--alpha", type=float, nargs=values, help="the step size, or the upper end of its search"
    )
    method.add_argument("--beta", type=float, nargs=values, help="the inertia of gpm2 and gpm3")
    method.add_argument("--xi", type=float, nargs=values, help="the second inertia of gpm3")
    stop = parser.add_argument_group("stopping (by default the experiment's own)")
    stop.add_argument("--terminal", type=float, help="target for the terminal cost")
    stop.add_argument("--total", type=float, help="target for the total cost")
    stop.add_argument("--change", type=float, help="stop when the total changes by less than this")
    stop.add_argument("--iterations", type=int, help="the most iterations")
    stop.add_argument("--seconds", type=float, help="the most time")
    saving = parser.add_argument_group("saving")
    saving.add_argument("--log-dir", default="logs", help="each run gets a new folder in LOG_DIR/NAME (default logs)")
    saving.add_argument("--resume", metavar="FOLDER", help="continue the run in this folder, with the same arguments")
    saving.add_argument("--checkpoint", metavar="PATH", help="save here, and continue from here if it exists")
    saving.add_argument("--checkpoint-every", type=float, metavar="SECONDS", help="default 60")
    parser.add_argument("--device", help="cpu, cuda, cuda:1, ...")
