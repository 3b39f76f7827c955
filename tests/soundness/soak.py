"""Decide many random models and hold each verdict against an oracle. Exits 1 on a wrong verdict or a crash."""

import argparse
import multiprocessing
import os
import sys
import time
from collections import Counter
from pathlib import Path

OUTCOMES = ("opaque", "not_opaque", "unknown", "crash", "wrong")
SLOW = {"plant": 3, "loop": 3}  # Times the timeout, since fitting a metric or a decoy takes a second or two.


def run(job):
    from soundness.trial import trial

    return trial(*job)


def warm_up(exact_first):
    """Load the solvers and the kernels now, so that no model's time goes on that."""
    from soundness.trial import floating_point_first

    if not exact_first:
        floating_point_first()
    for family in ("automaton", "linear", "curved", "plant"):
        run((family, 0, 10))


def main():
    from soundness.trial import FAMILIES, GROUPS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000, help="models in all, dealt out among the families")
    parser.add_argument("--seed", type=int, default=0, help="of the first model; each next one adds 1")
    parser.add_argument("--jobs", type=int, default=1, help="processes")
    parser.add_argument("--timeout", type=float, default=1.0, help="seconds for each model")
    parser.add_argument("--family", choices=FAMILIES, action="append", help="only this family")
    parser.add_argument("--group", choices=GROUPS, help="only the families of this group")
    parser.add_argument("--exact-first", action="store_true", help="keep the order of methods that users get")
    parser.add_argument("--show", choices=OUTCOMES, action="append", default=[], help="print the models that end so")
    asked = parser.parse_args()
    if asked.count < 1 or asked.jobs < 1 or not asked.timeout > 0:
        parser.error("--count, --jobs and --timeout must be positive")
    families = asked.family or list(GROUPS.get(asked.group, FAMILIES))
    seeds = range(asked.seed, asked.seed + asked.count)
    dealt = [(families[seed % len(families)], seed) for seed in seeds]
    jobs = [(family, seed, asked.timeout * SLOW.get(family, 1)) for family, seed in dealt]

    started, tally = time.monotonic(), {name: Counter() for name in (*families, "all")}
    forms = Counter()
    with multiprocessing.get_context("spawn").Pool(asked.jobs, warm_up, [asked.exact_first]) as pool:
        for done in pool.imap(run, jobs):
            tally[done.family][done.outcome] += 1
            tally["all"][done.outcome] += 1
            forms.update(filter(None, [done.form]))
            if done.outcome in (*asked.show, "crash", "wrong"):
                last = done.detail.strip().rpartition("\n")[2]
                print(f"# {done.outcome}: --family {done.family} --seed {done.seed} --count 1: {last}", flush=True)
            if done.outcome in (*asked.show, "wrong"):
                print(done.text, done.detail * (done.outcome == "crash"), sep="", flush=True)

    print(f"| family | models | {' | '.join(OUTCOMES)} | decided |\n{'|---' * (len(OUTCOMES) + 3)}|")
    for name, counts in tally.items():
        share = (counts["opaque"] + counts["not_opaque"]) / max(counts.total(), 1)
        print(
            f"| {name} | {counts.total()} | {' | '.join(str(counts[outcome]) for outcome in OUTCOMES)} | {share:.0%} |"
        )
    print("\n" + ", ".join(f"{form} {count}" for form, count in forms.most_common()))
    print(f"{time.monotonic() - started:.0f} s, with {asked.timeout} s for each model, from seed {asked.seed}")
    return int(tally["all"]["wrong"] + tally["all"]["crash"] > 0)


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.path.insert(0, str(Path(__file__).parents[1]))
    sys.exit(main())
