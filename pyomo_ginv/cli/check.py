"""Show which Penrose properties a given H has."""

from __future__ import annotations

import argparse
from dataclasses import asdict

from pyomo_ginv.cli import shared
from pyomo_ginv.io.read import read_labelled
from pyomo_ginv.io.table import Layout
from pyomo_ginv.options import one_of
from pyomo_ginv.results.penrose import EQUATIONS, check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_matrix_arguments(parser)
    add = parser.add_argument
    add("inverse", metavar="H_FILE", help="the matrix to check")
    add(
        "-p",
        "--properties",
        default="P1",
        metavar="SET",
        help="exit 1 unless these hold; default P1",
    )
    add("--tol", type=float, help="the relative residual that still holds; default 1e-6")
    add("--inverse-variable", metavar="NAME", help="the array of H_FILE, if it has several")


def run(arguments: argparse.Namespace) -> int:
    digits = arguments.properties.upper().removeprefix("P") or "?"
    required = [one_of("property", f"P{digit}", EQUATIONS) for digit in digits]
    A = read_labelled(arguments.file, shared.layout(arguments))
    H = read_labelled(arguments.inverse, Layout(variable=arguments.inverse_variable))
    report = check(
        A, H, tol=arguments.tol, rank=arguments.rank, rtol=arguments.rtol, atol=arguments.atol
    )
    if arguments.json:
        shared.print_json(
            {"properties": report.properties, "holds": report.holds, **asdict(report)}
        )
    else:
        print(report)
    return shared.DONE if all(report.holds[name] for name in required) else shared.FAILED
