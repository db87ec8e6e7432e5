"""Run the paper's study, and write its tables and figures."""

from __future__ import annotations

import argparse
import sys

from pyomo_ginv.cli import shared
from pyomo_ginv.errors import warn
from pyomo_ginv.io.atomic import make_folder
from pyomo_ginv.results.text import text_table
from pyomo_ginv.study import instances, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `pyomo-ginv reproduce`."""
    add = parser.add_argument
    add("-o", "--output", metavar="DIR", help="default reproduction/full, or reproduction/quick")
    add("--quick", action="store_true", help="three 20 x 20 matrices, in under a minute")
    add("--instances", type=int, metavar="N", help="how many matrices; default 20")
    add("--seed", type=int, default=0, help="the first matrix's seed; default 0")
    shared.add_parallel_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    """Run `pyomo-ginv reproduce`, and return its exit code."""
    design, count = (instances.QUICK, 3) if arguments.quick else (instances.PAPER, 20)
    seeds = instances.seeds(
        arguments.seed, count if arguments.instances is None else arguments.instances
    )
    folder = make_folder(
        arguments.output or f"reproduction/{'quick' if arguments.quick else 'full'}"
    )
    try:
        with shared.executor(arguments) as executor:
            records = instances.collect(
                design, seeds, folder, executor, progress=sys.stderr.isatty()
            )
    except KeyboardInterrupt:
        warn(f"Finished matrices are kept in {folder}; the same command resumes from them.")
        raise
    tables = report.write(design, records, folder)
    if arguments.json:
        shared.print_json({"folder": str(folder), "instances": len(records), "tables": tables})
    else:
        print(f"{report.caption(design, records)}\n\n{text_table(tables['table1'])}\n")
        print(f"Wrote the four tables and the figures to {folder}; start with report.md.")
    return shared.DONE
