"""Double n on each kind of graph, and check that no doubling costs more than its method's own growth.

    python examples/benchmarks/sweep.py [--only knn dense] [--largest 256000]

The work is a cold SCAD path on 10 columns at rho = 0.8, with its summary.
"""

import argparse
import sys
import time
import warnings

import data
from cases import BETA, summarised

import spatialcvx as sx
from spatialcvx.operator.operator import Operator

SMALLEST = 250
LARGEST_DENSE = 4000
SLACK = 1.5
"""For the noise of a timing, and for arrays that outgrow a cache."""


def exponent(kind, method):
    """The power of n by which a method's work grows on a kind of graph."""
    if kind == "groups":  # their number grows, and not their size
        return 1
    if method == "series":  # with the links
        return 2 if kind == "dense" else 1
    is_planar = kind not in ("dense", "network")
    return 1.5 if method == "lu" and is_planar else 3


def seconds(weights):
    """The best of three fits, or one if it is long."""
    X, y, _ = data.simulate(weights, BETA, 0.8)
    times = []
    while len(times) < 3 and sum(times) < 2:
        start = time.perf_counter()
        summarised(sx.SpatialLag(weights, penalty="scad", progress=False).fit(X, y))
        times.append(time.perf_counter() - start)
    return min(times)


def sweep(kind, largest):
    """Print a row for each n, and say whether all the doublings were in bounds."""
    n, before, smooth = SMALLEST, None, True
    while n <= (min(largest, LARGEST_DENSE) if kind == "dense" else largest):
        weights = data.GRAPHS[kind](n)
        method = Operator(weights.sparse, normalize=True).method
        taken, own = seconds(weights), 2 ** exponent(kind, method)
        growth = verdict = ""
        if before is not None:
            growth = f"{taken / before:.2f}"
            verdict = "yes" if taken / before <= SLACK * own else "NO"
        print(f"| {kind} | {weights.n:,} | {method} | {taken:.3g} | {growth} | {own:.2g} | {verdict} |", flush=True)
        smooth &= verdict != "NO"
        before = taken
        n *= 2
    return smooth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(data.GRAPHS), default=list(data.GRAPHS))
    parser.add_argument("--largest", type=int, default=256_000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", sx.SpatialWarning)  # of islands
    print("| graph | n | method | seconds | growth | the method's own | in bounds |\n" + "|---" * 7 + "|")
    smooth = [sweep(kind, args.largest) for kind in args.only]
    sys.exit(int(not all(smooth)))


if __name__ == "__main__":
    main()
