"""What a second core and a second Dask worker gain on a design's replicates. Prints Markdown.

Plain numpy loops in two processes show what the machine itself gives at the time, to work that fits
a core's own cache and to work that does not.

Usage: cores.py DATA DESIGN
"""

import statistics
import subprocess
import sys
import time
from functools import partial

from survboot.cli.main import tune_process

ROUNDS = 3
LOOPS = {"A plain loop over 160 kB": (10**4, 10**6), "A plain loop over 80 MB": (5 * 10**6, 500)}
LOOP = """
import numpy as np
a, b = np.ones((2, {}))
for _ in range({}):
    np.add(a, b, out=b)
"""


def plain_loop(size: int, repeats: int, processes: int) -> None:
    command = [sys.executable, "-c", LOOP.format(size, repeats // processes)]
    for process in [subprocess.Popen(command) for _ in range(processes)]:
        process.wait()


def timed(work: partial) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main(data: str, design: str) -> None:
    from distributed import LocalCluster

    from survboot.engine.passes import replicate
    from survboot.errors import Notes
    from survboot.parallel.runner import Runner
    from survboot.plan.survey import Job

    plan = Job.load(design).open(data).levels[0]
    variance = plan.design.variance
    run = partial(replicate, plan, plan.scheme(variance, Notes()), [(variance, Notes())])
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    local = partial(LocalCluster, threads_per_worker=1, **loopback)
    with local(n_workers=1) as one, local(n_workers=2) as two:
        runners = [Runner(scheduler=cluster.scheduler_address) for cluster in (one, two)]
        cases = {
            "Threads": [partial(run, Runner(jobs), True) for jobs in (1, 2)],
            "Dask workers": [partial(run, runner, True) for runner in runners],
            **{
                name: [partial(plain_loop, *loop, count) for count in (1, 2)]
                for name, loop in LOOPS.items()
            },
        }
        rounds = [{name: [*map(timed, cases[name])] for name in cases} for _ in range(ROUNDS)]
    print(f"\n| {variance.replicates} replicates | One | Two | Gain |\n|---|---|---|---|")
    for name in cases:
        first, second = map(statistics.median, zip(*(times[name] for times in rounds)))
        print(f"| {name} | {first:.2f} s | {second:.2f} s | {first / second:.2f} |")


if __name__ == "__main__":
    tune_process()
    main(*sys.argv[1:])
