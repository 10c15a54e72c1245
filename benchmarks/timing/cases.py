"""The work that is timed: the samples, the designs, and the survboot commands of each part."""

import json
import tempfile
from dataclasses import dataclass
from pathlib import Path

from measure import HERE, REPEATS, ROOT, THIS_CHECKOUT

WORK_FOLDER = ROOT / "build" / "benchmark"
WEIGHTS_FILE = WORK_FOLDER / "weights.parquet"

_REGRESSION = {"method": "regression", "predictors": ["x1", "x2"], "response": "responded"}
_HOT_DECK = {"method": "hot-deck", "classes": ["region", "age_group"], "response": "responded"}
_TEN_EQUAL_TOTALS = dict.fromkeys(range(1, 11), 1_000_000)
_MEAN = {"statistic": "mean", "of": "y"}
_CONTINUOUS = {"step": "calibrate", "totals": {"region": _TEN_EQUAL_TOTALS, "x1": 5e8}}

# Each case changes some keys of this design.
_BASE_DESIGN = {
    "stages": [
        {"id": "psu", "population": "N1"},
        {"id": "ssu", "population": "N2"},
        {"id": "person", "population": "N3"},
    ],
    "impute": {"y": _REGRESSION},
    "estimates": {"statistic": "total", "of": "y"},
    "variance": {"variant": "mod2"},
}


def _office_job(variable: str) -> dict:
    """Return a design with raking, a hot deck, medians by region and the means of 100 domains."""
    margins = {"region": _TEN_EQUAL_TOTALS, "age_group": _TEN_EQUAL_TOTALS}
    return {
        "weighting": {"step": "calibrate", "method": "raking", "totals": margins},
        "impute": {"y": _HOT_DECK},
        "variance": {},
        "estimates": [
            {"statistic": "median", "of": variable, "by": "region"},
            {"statistic": "mean", "of": variable, "by": ["region", "age_group"]},
        ],
    }


_OFFICE_JOB = _office_job("y")
# The same for a household income that is derived from y, which needs re-imputation.
_CHAIN = _office_job("equivalised") | {
    "derive": {
        "household": "psu * 10000 + ssu * 100 + floor((person - 1) / 3)",
        "household_y": {"sum": "y", "per": "household"},
        "size": {"count": "person > 0", "per": "household"},
        "equivalised": "household_y / sqrt(size)",
    }
}


@dataclass(frozen=True)
class Case:
    """One row of a table: its title, and the arguments of the `survboot` command behind it."""

    title: str
    arguments: list[object]


@dataclass(frozen=True)
class CaseGroup:
    """Cases that take turns and are compared with each other, and how often each is run."""

    cases: list[Case]
    repeats: int = REPEATS


@dataclass(frozen=True)
class PeerGroup:
    """Cases that stand beside one job of `svy`, which is a `peer` script with its arguments."""

    cases: list[Case]
    peer_arguments: list[object]
    repeats: int = REPEATS
    peer: str = "peer_svy.py"


def sample_file(name: str, suffix: str = "parquet") -> Path:
    """Return the file of one of the samples in `samples.py`, and write it first if need be."""
    path = WORK_FOLDER / f"{name}.{suffix}"
    if not path.exists():
        # In a process of its own, or its memory would count in that of every later command.
        THIS_CHECKOUT.python(HERE / "samples.py", name, path).run()
    return path


def _design_file(changes: dict) -> str:
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", dir=WORK_FOLDER, delete=False) as file:
        json.dump(_BASE_DESIGN | changes, file)
    return file.name


def _arguments(
    data: Path, replicates: int, *options: object, command: str = "estimate", **changes: object
) -> list[object]:
    """Return the arguments of a command, with `changes` to the keys of the base design."""
    design = _design_file(changes)
    return [command, data, "-q", "--design", design, "--replicates", replicates, *options]


def peers() -> list[PeerGroup]:
    """Return the work that `svy` can do too, or nearly."""
    small = sample_file("small")
    medium = sample_file("medium")
    large = sample_file("large")

    office_job = _arguments(medium, 500, **_OFFICE_JOB)
    chain = _arguments(medium, 500, **_CHAIN)
    domain_means = _arguments(medium, 500, estimates=_MEAN | {"by": ["region", "age_group"]})
    median = _arguments(medium, 500, estimates={"statistic": "median", "of": "y"})
    calibrated = _arguments(medium, 500, weighting=_CONTINUOUS)
    weights = _arguments(medium, 500, "-o", WEIGHTS_FILE, command="weights")
    return [
        PeerGroup(
            [
                Case("medium, 500 replicates, the office's job", office_job),
                Case("medium, 500 replicates, the chain", chain),
            ],
            ["production", medium, 500],
        ),
        PeerGroup(
            [Case("large, 125 replicates, a total", _arguments(large, 125))],
            ["total", large, 125],
        ),
        PeerGroup(
            [Case("medium, 500 replicates, means of 100 domains", domain_means)],
            ["domains", medium, 500],
        ),
        PeerGroup(
            [Case("medium, 500 replicates, a median", median)],
            ["median", medium, 500],
        ),
        PeerGroup(
            [Case("medium, 500 replicates, calibrated to a continuous variable", calibrated)],
            ["calibrated", medium, 500],
        ),
        PeerGroup(
            [Case("medium, 500 replicates, `weights` to Parquet", weights)],
            ["weights", medium, 500, WEIGHTS_FILE],
        ),
        PeerGroup(
            [Case("small, 125 replicates, a total", _arguments(small, 125))],
            ["total", small, 125],
            repeats=15,  # so short a run is noisy
        ),
    ]


def scale() -> list[CaseGroup]:
    """Return a total from the large sample, and what changes its cost."""
    large = sample_file("large")
    cases = [
        Case("large, 125 replicates, `mod2`", _arguments(large, 125)),
        Case("`reweighted`", _arguments(large, 125, "--variant", "reweighted")),
        Case("`mod1`", _arguments(large, 125, "--variant", "mod1")),
        Case("from CSV", _arguments(sample_file("large", "csv"), 125)),
        Case("1,250 replicates", _arguments(large, 1250)),
        Case("huge", _arguments(sample_file("huge"), 125)),
    ]
    return [CaseGroup(cases)]


def growth() -> list[CaseGroup]:
    """Return pairs of cases that show how the cost grows with the rows and with the domains."""
    more_rows = [
        Case("the chain, 100 replicates, medium", _arguments(sample_file("medium"), 100, **_CHAIN)),
        Case("ten times the rows", _arguments(sample_file("tenfold"), 100, **_CHAIN)),
    ]
    return [
        CaseGroup(more_rows, repeats=1),
        CaseGroup(_poverty_rates("a hot deck", _OFFICE_JOB, "y"), repeats=1),
        CaseGroup(_poverty_rates("the chain", _CHAIN, "equivalised"), repeats=1),
    ]


def _poverty_rates(design_name: str, design: dict, variable: str) -> list[Case]:
    cases = []
    for domain_column, domain_count in {"trade": 10, "district": 1000}.items():
        title = f"poverty rates after {design_name}, 100 replicates, {domain_count:,} domains"
        rates = {"statistic": "poverty-rate", "of": variable, "by": domain_column}
        changes = design | {"estimates": rates}
        cases.append(Case(title, _arguments(sample_file("many"), 100, **changes)))
    return cases


def domains() -> tuple[PeerGroup, CaseGroup]:
    """Return hot-decked medians in 1,000 domains, and Gini coefficients, which `svy` lacks."""
    many = sample_file("many")

    def case(name: str, statistic: str) -> Case:
        request = {"statistic": statistic, "of": "y", "by": "district"}
        arguments = _arguments(many, 500, **_OFFICE_JOB | {"estimates": request})
        return Case(f"medium, 500 replicates, {name} of 1,000 domains", arguments)

    medians = PeerGroup([case("medians", "median")], ["districts", many, 500])
    return medians, CaseGroup([case("Gini coefficients", "gini")])


_CORES_REPLICATES = 128


def cores_design_file() -> str:
    """Return the file of the design whose replicates `cores.py` times."""
    return _design_file(_CHAIN | {"variance": {"replicates": _CORES_REPLICATES}})


def cores() -> list[CaseGroup]:
    """Return the work of `cores.py` as whole commands, which any commit can run."""
    cases = []
    for jobs in (1, 2):
        title = f"the chain, {_CORES_REPLICATES} replicates, `--jobs {jobs}`"
        arguments = _arguments(sample_file("medium"), _CORES_REPLICATES, "--jobs", jobs, **_CHAIN)
        cases.append(Case(title, arguments))
    return [CaseGroup(cases)]


def shapes() -> list[CaseGroup]:
    """Return a balanced sample, and then samples and designs that leave the balanced path."""
    medium = sample_file("medium")
    many = sample_file("many")
    one_group = [{"population": 10**7}]
    raked = _CONTINUOUS | {"method": "raking"}
    # This total of x1 puts about a tenth of the rows on a bound. The age groups cut across the
    # PSUs, so that every replicate can meet their totals.
    totals = {"age_group": _TEN_EQUAL_TOTALS, "x1": 5.2e8}
    bounded = {"step": "calibrate", "totals": totals, "bounds": [0.7, 1.4]}
    many_classes = {"y": _REGRESSION | {"classes": "kind"}}
    cases = [
        Case("medium, 500 replicates, balanced", _arguments(medium, 500)),
        Case("very unequal groups", _arguments(sample_file("unequal"), 500)),
        Case("50,000 groups of 2 or 3", _arguments(sample_file("tiny"), 500)),
        Case("one group of all rows", _arguments(medium, 500, stages=one_group)),
        Case("text IDs in shuffled rows", _arguments(sample_file("text"), 500)),
        Case("calibrated to a continuous variable", _arguments(medium, 500, weighting=_CONTINUOUS)),
        Case("raked to one", _arguments(medium, 500, weighting=raked)),
        Case("calibrated to one within bounds", _arguments(medium, 500, weighting=bounded)),
        Case("200 imputation classes", _arguments(many, 500, impute=many_classes)),
        Case("10,000 domains", _arguments(many, 500, estimates=_MEAN | {"by": "area"})),
    ]
    return [CaseGroup(cases)]


def joins() -> list[CaseGroup]:
    """Return the large sample alone, and then with a predictor from a register of as many rows."""
    data = sample_file("keyed")
    from_register = {"y": _REGRESSION | {"predictors": ["registered", "x2"]}}

    def joined(suffix: str, *by: str) -> list[object]:
        join = {"file": str(sample_file("register", suffix)), "by": by, "columns": "registered"}
        return _arguments(data, 125, input={"join": join}, impute=from_register)

    cases = [
        Case("large, 125 replicates, one file", _arguments(data, 125)),
        Case("joined by three numbers", joined("parquet", "psu", "ssu", "person")),
        Case("the same from CSV", joined("csv", "psu", "ssu", "person")),
        Case("joined by one text", joined("parquet", "code")),
    ]
    return [CaseGroup(cases)]


def _linearised_means(*by: str) -> list[object]:
    changes = {"variance": {"method": "linearised"}, "estimates": _MEAN | {"by": by}}
    return _arguments(sample_file("areas"), 500, **changes)


def linearised_domains() -> CaseGroup:
    """Return the linearised means of few domains, and of many."""
    cases = [
        Case("large, `linearised`, means of 100 domains", _linearised_means("region", "age_group")),
        Case("10,000 domains", _linearised_means("area")),
    ]
    return CaseGroup(cases)


def taylor() -> list[PeerGroup]:
    """Return linearised means with the imputation, beside `svy`'s Taylor method without it."""
    means = _linearised_means("region", "age_group")
    case = Case("large, `linearised`, means of 100 domains", means)
    return [PeerGroup([case], ["taylor", sample_file("areas"), 0])]


def multiple() -> list[CaseGroup]:
    """Return a mean after multiple imputation of 1,000 rows, under three poolings."""
    cases = [
        _multiple_imputation("nested", replicates=200, imputations=5),
        _multiple_imputation("yu-zhao", replicates=500, imputations=30),
        _multiple_imputation("expected-value", replicates=500, imputations=30),
    ]
    return [CaseGroup(cases)]


def _multiple_imputation(pooling: str, replicates: int, imputations: int) -> Case:
    arguments = _arguments(
        sample_file("thousand", "csv"),
        replicates,
        stages=[{}],
        weight=1,
        impute={"y": {"method": "normal", "predictors": ["x1", "x2"]}},
        variance={"method": "unscaled-bootstrap", "pooling": pooling, "imputations": imputations},
        estimates=_MEAN,
    )
    return Case(f"`{pooling}`, B = {replicates}, M = {imputations}", arguments)


def study() -> list[CaseGroup]:
    """Return one of Bruch's studies, at the paper's size."""
    title = "Bruch's scenario 1: 1,000 samples, 9 estimators, 50,000 for the truth"
    arguments = ["simulate", ROOT / "examples" / "studies" / "bruch-1.yaml"]
    return [CaseGroup([Case(title, arguments)], repeats=1)]
