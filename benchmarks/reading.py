"""`read_matrix` beside `numpy.loadtxt` on a 20,000 x 100 CSV: time, and peak of traced memory."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import pyomo_ginv as ginv


def measured(read):
    times = []
    for _ in range(5):
        started = time.perf_counter()
        read()
        times.append(time.perf_counter() - started)
    tracemalloc.start()
    values = read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return values, min(times), peak


def main():
    A = np.random.default_rng(0).normal(size=(20_000, 100))
    with tempfile.TemporaryDirectory() as folder:
        points, commas = Path(folder, "points.csv"), Path(folder, "commas.csv")
        for digits in ("%.4f", "%.18e"):
            np.savetxt(points, A, digits, delimiter=",")
            commas.write_text(points.read_text().replace(",", ";").replace(".", ","))
            expected, seconds, peak = measured(lambda: np.loadtxt(points, delimiter=","))
            for path in (points, commas):
                values, ours, our_peak = measured(lambda path=path: ginv.read_matrix(path))
                assert np.array_equal(values, expected)
                print(
                    f"{digits:6} {path.stem}: time {ours / seconds:.2f}x, memory "
                    f"{our_peak / peak:.2f}x"
                )


if __name__ == "__main__":
    main()
