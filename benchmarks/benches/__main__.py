"""Do the bench's rules hold on random benches? ``python -m benchmarks.benches``"""

import argparse
import logging
import sys
import time
from collections import Counter

from benchmarks.benches.draws import draw
from benchmarks.benches.rules import violations
from benchmarks.benches.trial import Trial


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=5000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop after this much wall time")
    parser.add_argument("--explain", action="store_true", help="print each bench that breaks a rule")
    options = parser.parse_args()
    logging.disable(logging.CRITICAL)
    counts: Counter[str] = Counter()
    deadline = time.monotonic() + 60 * options.minutes
    for seed in range(options.first_seed, options.first_seed + options.benches):
        if time.monotonic() > deadline:
            break
        trial = Trial(draw(seed)).run()
        found = violations(trial)
        for text in found:
            print(f"Seed {seed} breaks rule {text}", flush=True)
        if found and options.explain:
            print(f"  {trial.plan}\n  {trial.stop}\n  {trial.failures}", flush=True)
        counts.update(
            {
                "benches": 1,
                "healthy": trial.plan.is_healthy,
                "stopped early": trial.stop is not None,
                "crashed and restored": trial.crashed_at_s is not None,
                "reported as not released": bool(trial.failures),
                "broke a rule": bool(found),
            }
        )
    print(f"In {time.process_time():.0f} s of CPU time:")
    for name, count in counts.items():
        print(f"{count:6d} {name}")
    sys.exit(1 if counts["broke a rule"] else 0)


if __name__ == "__main__":
    main()
