"""Time spatialcvx beside its peers, check the answers, and print the ratios and the peak memory.

    python examples/benchmarks/run.py [DATA_FOLDER] [--only house mcp]

Each side runs in a process of its own. Every fit is cold: the library keeps nothing between fits,
except within one bootstrap or study.
"""

import argparse
import contextlib
import io
import resource
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from cases import CASES
from sides import Timed


def measure(name, folder, side):
    """The median time, the last answer, and the process's peak memory in MB."""
    warnings.simplefilter("ignore")
    case, seconds = CASES[name](folder), []
    work = getattr(case, side)()
    while len(seconds) < case.repeats or sum(seconds) < 1:
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):  # spreg prints
            answer = work()
        if isinstance(answer, Timed):
            seconds.append(answer.seconds)
            answer = answer.answer
        else:
            seconds.append(time.perf_counter() - start)
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return statistics.median(seconds), answer, peak / (2**20 if sys.platform == "darwin" else 2**10)


def alone(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def judged(target, met):
    return target if met else f"{target} MISSED"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="has elect80 and house; without it they are simulated")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    args, wrong = parser.parse_args(), False
    print("| case | ours, s | MB | beside | its s | MB | ratio | target | answers |\n" + "|---" * 9 + "|")
    for name in args.only:
        case = CASES[name](args.folder)
        seconds, answer, memory = alone(name, args.folder, "ours")
        cells, other = ["skipped" if case.beside else "", "", "", ""], None
        if case.peer is not None:
            its_seconds, other, its_memory = alone(name, args.folder, "peer")
            ratio = seconds / its_seconds
            target = judged(f"{case.target:.3g}", ratio <= case.target)
            if case.megabytes is not None:
                target += judged(f", {case.megabytes:g} MB", memory <= case.megabytes)
            cells = [f"{its_seconds:.3g}", f"{its_memory:.0f}", f"{ratio:.3g}", target]
        verdict = {True: "agree", False: "DIFFER", None: "not compared"}[case.agree(answer, other)]
        wrong |= verdict == "DIFFER"
        print("|", " | ".join([name, f"{seconds:.3g}", f"{memory:.0f}", case.beside, *cells, verdict]), "|", flush=True)
    sys.exit(int(wrong))


if __name__ == "__main__":
    main()
