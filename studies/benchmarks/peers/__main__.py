"""Speed beside the peers: python -m studies.benchmarks.peers [NAME...].

Each comparison times both sides in this run, on one BLAS thread, with imports left out. autotune's time
includes reading the problem and verifying the result; a peer's includes no verification.
"""

import argparse
from functools import partial

from threadpoolctl import threadpool_limits

from studies.benchmarks.peers import lmi, mu, slsqp

COMPARISONS = {
    "wood_berry": partial(slsqp.compare, "wood_berry"),
    "hvac": partial(slsqp.compare, "hvac"),
    "lmi": partial(lmi.compare, lmi.as_written),
    "lmi_assembled": partial(lmi.compare, lmi.assembled),
    "mu": lambda iterations: mu.compare(),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(COMPARISONS)}; all by default")
    parser.add_argument("--iterations", type=int, default=200, help="stop a peer early, for a trial run")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(COMPARISONS):
        parser.error(f"no comparison is named {', '.join(sorted(unknown))}")
    with threadpool_limits(1):
        for name in arguments.names or COMPARISONS:
            print(f"\n{name}", flush=True)
            COMPARISONS[name](arguments.iterations)


if __name__ == "__main__":
    main()
