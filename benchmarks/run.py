"""Time survboot beside its peers: whole processes, from file to result. Prints Markdown.

Usage: run.py [peers] [scale] [growth] [cores] [shapes] [multiple] [r] [study]
The default is all of them.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
FOLDER = HERE.parent / "build" / "benchmark"
SURVBOOT = [sys.executable, "-m", "survboot"]
REPEATS = 3
RULE = {"method": "regression", "predictors": ["x1", "x2"], "response": "responded"}
DESIGN = {
    "stages": [
        {"id": "psu", "population": "N1"},
        {"id": "ssu", "population": "N2"},
        {"id": "person", "population": "N3"},
    ],
    "impute": {"y": RULE},
    "estimates": {"statistic": "total", "of": "y"},
}
TENTHS = dict.fromkeys(range(1, 11), 1_000_000)
HOT_DECK = {"method": "hot-deck", "classes": ["region", "age_group"], "response": "responded"}


def office(of: str, **more: object) -> dict:
    """Raking, a hot deck, medians by region and the means of 100 domains."""
    margins = {"region": TENTHS, "age_group": TENTHS}
    return {
        "weighting": {"step": "calibrate", "method": "raking", "totals": margins},
        "impute": {"y": HOT_DECK},
        "variance": {},
        "estimates": [
            {"statistic": "median", "of": of, "by": "region"},
            {"statistic": "mean", "of": of, "by": ["region", "age_group"]},
        ],
    } | more


PRODUCTION = office("y")
CHAIN = office(
    "equivalised",
    derive={
        "household": "psu * 10000 + ssu * 100 + floor((person - 1) / 3)",
        "household_y": {"sum": "y", "per": "household"},
        "size": {"count": "person > 0", "per": "household"},
        "equivalised": "household_y / sqrt(size)",
    },
)


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def once(command: list) -> Cost:
    start = time.perf_counter()
    process = subprocess.Popen([str(part) for part in command], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {command}")
    return Cost(time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6)


def measure(*commands: list, repeats: int = REPEATS) -> list[Cost]:
    """Medians. The commands take turns, so that a slow spell of the machine hits all alike."""
    rounds = [[once(command) for command in commands] for _ in range(repeats)]
    return [Cost(*map(statistics.median, zip(*costs))) for costs in zip(*rounds)]


def sample(name: str, kind: str = "parquet") -> Path:
    """Made in a process of its own: a child's peak memory starts at that of its parent."""
    path = FOLDER / f"{name}.{kind}"
    if not path.exists():
        subprocess.run([sys.executable, HERE / "samples.py", name, path], check=True)
    return path


def saved(changes: dict) -> str:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", dir=FOLDER, delete=False) as file:
        json.dump(DESIGN | {"variance": {"variant": "mod2"}} | changes, file)
    return file.name


def ours(
    data: Path, replicates: int, *options: object, command: str = "estimate", **changes: object
) -> list:
    given = ["-q", "--design", saved(changes), "--replicates", replicates, *options]
    return [*SURVBOOT, command, data, *given]


def table(*header: str) -> None:
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")


def line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def peers() -> None:
    output, mean = FOLDER / "weights.parquet", {"statistic": "mean", "of": "y"}
    domains = {"estimates": mean | {"by": ["region", "age_group"]}}
    median = {"estimates": {"statistic": "median", "of": "y"}}
    medium = partial(ours, sample("medium"), 500)
    # For each of svy's jobs, ours that stand beside it.
    cases = {
        ("production", "medium", 500): {
            "the office's job": medium(**PRODUCTION),
            "the chain": medium(**CHAIN),
        },
        ("total", "large", 125): {"a total": ours(sample("large"), 125)},
        ("domains", "medium", 500): {"means of 100 domains": medium(**domains)},
        ("median", "medium", 500): {"a median": medium(**median)},
        ("weights", "medium", 500): {
            "`weights` to Parquet": medium("-o", output, command="weights")
        },
        ("total", "small", 125): {"a total": ours(sample("small"), 125)},
    }
    table("Work", "survboot", "svy", "Times faster", "Share of its memory")
    for (work, size, count), commands in cases.items():
        peer = [sys.executable, HERE / "peer_svy.py", work, sample(size), count, output]
        repeats = 15 if size == "small" else REPEATS
        other, *costs = measure(peer, *commands.values(), repeats=repeats)
        for title, own in zip(commands, costs):
            ratios = f"{other.seconds / own.seconds:.1f}", f"{own.megabytes / other.megabytes:.0%}"
            line(f"{size}, {count} replicates, {title}", own, other, *ratios)


def against_first(cases: dict[str, list], repeats: int = REPEATS) -> None:
    costs = measure(*cases.values(), repeats=repeats)
    table("Work", "survboot", "Time over the first's", "Memory over the first's")
    for title, cost in zip(cases, costs):
        line(title, cost, *(f"{own / first:.2f}" for own, first in zip(cost, costs[0])))


def scale() -> None:
    large = sample("large")
    against_first(
        {
            "large, 125 replicates, `mod2`": ours(large, 125),
            "`reweighted`": ours(large, 125, "--variant", "reweighted"),
            "`mod1`": ours(large, 125, "--variant", "mod1"),
            "from CSV": ours(sample("large", "csv"), 125),
            "1,250 replicates": ours(large, 1250),
            "huge": ours(sample("huge"), 125),
        }
    )


def growth() -> None:
    """One run each."""
    medium, many = sample("medium"), sample("many")
    cases = {
        "the chain, 100 replicates, medium": ours(medium, 100, **CHAIN),
        "ten times the rows": ours(sample("tenfold"), 100, **CHAIN),
    }
    against_first(cases, repeats=1)
    for title, design, of in (("a hot deck", PRODUCTION, "y"), ("the chain", CHAIN, "equivalised")):
        cases = {}
        for count, by in ((10, "trade"), (1000, "district")):
            rates = {"estimates": {"statistic": "poverty-rate", "of": of, "by": by}}
            name = f"poverty rates after {title}, 100 replicates, {count:,} domains"
            cases[name] = ours(many, 100, **design | rates)
        against_first(cases, repeats=1)


def cores() -> None:
    """The replicates alone, timed inside a process of their own."""
    design = saved(CHAIN | {"variance": {"replicates": 128}})
    subprocess.run([sys.executable, HERE / "cores.py", sample("medium"), design], check=True)


def shapes() -> None:
    medium, many = sample("medium"), sample("many")
    linear = {"step": "calibrate", "method": "linear", "totals": {"region": TENTHS, "x1": 5e8}}
    against_first(
        {
            "medium, 500 replicates, balanced": ours(medium, 500),
            "very unequal groups": ours(sample("unequal"), 500),
            "50,000 groups of 2 or 3": ours(sample("tiny"), 500),
            "one group of all rows": ours(medium, 500, stages=[{"population": 10**7}]),
            "text IDs in shuffled rows": ours(sample("text"), 500),
            "calibrated to a continuous variable": ours(medium, 500, weighting=linear),
            "200 imputation classes": ours(many, 500, impute={"y": RULE | {"classes": "kind"}}),
            "10,000 domains": ours(
                many, 500, estimates={"statistic": "mean", "of": "y", "by": "area"}
            ),
        }
    )


def multiple() -> None:
    """The work alone is timed inside the process, once its packages are loaded."""
    data, impute = (
        sample("thousand", "csv"),
        {"y": {"method": "normal", "predictors": ["x1", "x2"]}},
    )
    inside = (
        "import sys, time, scipy.special, survboot.cli.actions, survboot.cli.commands, "
        "survboot.cli.main as m;m.tune_process(); m.run(sys.argv[1:]); start = "
        "time.perf_counter(); m.run(sys.argv[1:]);print(time.perf_counter() - start)"
    )
    table("1,000 rows", "Whole process", "The work alone")
    for pooling, count, imputations in (
        ("nested", 200, 5),
        ("yu-zhao", 500, 30),
        ("expected-value", 500, 30),
    ):
        variance = {"method": "unscaled-bootstrap", "pooling": pooling, "imputations": imputations}
        estimates = {"statistic": "mean", "of": "y"}
        command = ours(
            data,
            count,
            stages=[{}],
            weight=1,
            impute=impute,
            variance=variance,
            estimates=estimates,
        )
        work = [last_number([sys.executable, "-c", inside, *command[3:]]) for _ in range(REPEATS)]
        line(
            f"`{pooling}`, B = {count}, M = {imputations}",
            measure(command)[0],
            f"{statistics.median(work):.3f} s",
        )
    for iterations in (5, 1):
        start = time.perf_counter()
        work = last_number(["Rscript", HERE / "peer_mice.R", data, iterations])
        line(
            f"the `nested` loop over `mice`, `maxit = {iterations}` (one run)",
            f"{time.perf_counter() - start:.2f} s",
            f"{work:.2f} s",
        )


def last_number(command: list) -> float:
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return float(
        subprocess.check_output([str(part) for part in command], env=environment).split()[-1]
    )


def r() -> None:
    table("Work (one run)", "Cost")
    line(
        "small, 125 replicates, R `survey`'s `mrbbootstrap`",
        once(["Rscript", HERE / "peer_survey.R", sample("small", "csv")]),
    )


def study() -> None:
    table("Work (one run)", "Time")
    cost = once([*SURVBOOT, "simulate", HERE.parent / "examples" / "studies" / "bruch-1.yaml"])
    line(
        "Bruch's scenario 1: 1,000 samples, 9 estimators, 50,000 for the truth",
        f"{cost.seconds:.0f} s",
    )


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(HERE.parent / "survboot", quiet=1)  # as an installed package is
    for part in (peers, scale, growth, cores, shapes, multiple, r, study):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
