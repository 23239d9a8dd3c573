"""The `torchgpm` command: arguments in, library calls out."""

import sys
from collections.abc import Sequence

from torchgpm import experiments
from torchgpm.cli.arguments import BAD_INPUT, INTERRUPTED, make_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    if arguments.command == "list":
        described = experiments.names()
        width = max(map(len, described)) + 2
        print("\n".join(f"{name:<{width}}{description}" for name, description in described.items()))
        return 0
    try:
        from torchgpm.cli import commands  # imports torch, which takes a second or two

        code: int = getattr(commands, arguments.command)(arguments)
    except (ValueError, TypeError, OSError, ImportError) as error:
        if arguments.traceback:
            raise
        print(f"torchgpm: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return code
