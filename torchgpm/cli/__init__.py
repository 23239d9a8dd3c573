"""The `torchgpm` command: arguments in, library calls out."""

import contextlib
import json
import sys
from collections.abc import Sequence

from torchgpm import experiments
from torchgpm.cli.arguments import BAD_INPUT, INTERRUPTED, parse_arguments


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    if arguments.command == "list":
        described = experiments.names()
        width = max(map(len, described)) + 2
        print("\n".join(f"{name:<{width}}{description}" for name, description in described.items()))
        return 0
    try:
        from torchgpm.cli import commands  # imports torch, which takes a second or two

        # What a user's file prints must not end up in the JSON.
        with contextlib.redirect_stdout(sys.stderr if arguments.json else sys.stdout):
            lines, data, code = getattr(commands, arguments.command)(arguments)
    except Exception as error:  # a user's own functions may raise anything
        if arguments.traceback:
            raise
        is_ours = isinstance(error, ValueError | TypeError | OSError | ImportError)
        message = str(error) if is_ours else f"{type(error).__name__}: {error} (--traceback shows where)"
        print(f"torchgpm: error: {message}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"error": message}))
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    text = json.dumps(commands.plain(data)) if arguments.json else "\n".join(map(str, lines))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))  # a legacy console lacks Greek letters
    return int(code)
