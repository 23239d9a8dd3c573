"""The command line's grammar and exit codes."""

import argparse

from torchgpm import __version__
from torchgpm.experiments.methods import METHODS

REACHED, MISSED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchgpm",
        description="Learn quantum control pulses under hard limits.",
        epilog="Exit codes: 0 target reached, 1 target missed, 2 bad input, 130 interrupted.",
    )
    parser.add_argument("--version", action="version", version=f"torchgpm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the built-in experiments")

    run = commands.add_parser("run", help="optimize a pulse", description="Optimize a pulse.", epilog=parser.epilog)
    _add_problem(run)
    _add_training(run)
    return parser


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="an experiment from `torchgpm list`")
    parser.add_argument("--tolerance", type=float, help="bound on the error of the final state (default 1e-8)")
    parser.add_argument("--traceback", action="store_true", help="show where an error came from")


def _add_training(parser: argparse.ArgumentParser) -> None:
    method = parser.add_argument_group("method (by default the experiment's own)")
    method.add_argument("--method", choices=METHODS, metavar="METHOD", help=f"one of {', '.join(METHODS)}")
    method.add_argument("--lr", "--alpha", type=float, help="the step size alpha, or the upper end of its search")
    method.add_argument("--beta", type=float, help="the inertia of gpm2 and gpm3")
    method.add_argument("--xi", type=float, help="the second inertia of gpm3")
    stop = parser.add_argument_group("stopping (by default the experiment's own)")
    stop.add_argument("--terminal", type=float, help="target for the terminal cost")
    stop.add_argument("--total", type=float, help="target for the total cost")
    stop.add_argument("--change", type=float, help="stop when the total changes by less than this")
    stop.add_argument("--iterations", type=int, help="the most iterations")
    stop.add_argument("--seconds", type=float, help="the most time")
    parser.add_argument("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
    parser.add_argument("--log-dir", default="logs", help="each run gets a new folder in LOG_DIR/NAME (default logs)")
