"""Tables 1 and 2 and the other published figures beside ours, and drawings of what Figures 1 to 6 show.

The paper is Morzhin and Pechen, Gradient Projection Method for Constrained Quantum Control, arXiv:2411.19644.
"""

import argparse
from pathlib import Path

from paper import figures, tables
from paper.runs import Runs

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("logs/paper"), help="where the tables and figures go")
    parser.add_argument("--iterations", type=int, help="cut every run short, to try the script")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    runs, report = Runs(arguments.iterations), ""
    for table in (tables.table_1, tables.table_2, tables.outcomes):
        print(text := table(runs), flush=True)
        report += text
    (arguments.output / "tables.md").write_text(report, encoding="utf-8")
    for number, draw in enumerate(figures.ALL, 1):
        draw(runs).savefig(arguments.output / f"figure_{number}.png")
    print(f"The tables and figures are in {arguments.output}")
