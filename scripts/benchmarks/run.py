"""Run the benchmark, or the named parts of it, and print Markdown tables. Leave the machine otherwise idle."""

import argparse
import importlib
import importlib.metadata
import os
import platform

PARTS = ("gradient", "kernel", "scaling", "training", "projections", "sweeps")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=f"any of {', '.join(PARTS)}")
    parts = parser.parse_args().parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    packages = ("torch", "torchdiffeq", "numba", "qutip-qtrl", "dynamiqs", "jax")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores; "
        + ", ".join(f"{p} {importlib.metadata.version(p)}" for p in packages)
    )
    for part in parts:
        importlib.import_module(part).main()
