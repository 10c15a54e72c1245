"""Files from earlier versions still open and give the same results. Never regenerate them."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import call, fault, saved

from survboot.errors import NOTE_CODES

HERE = Path(__file__).parent
DATA = HERE / "synthetic.csv"
DESIGNS = sorted(HERE.glob("draws-*/*.yaml"))
# docs/reference/upgrading.md lists these. One has a corrected rule, and one tells of a number that
# was wrong.
CORRECTED_CODES = ("skewed", "per_subsampled")


def without_corrected(items):
    codes = [item.get("code") if isinstance(item, dict) else item for item in items]
    return [item for item, code in zip(items, codes) if code not in CORRECTED_CODES]


def assert_kept(old, new):
    """Every old key keeps its value. New keys may join them, and new notes the warnings."""
    if isinstance(old, dict):
        if "warnings" in old:
            new_notes = set(NOTE_CODES) - {warning["code"] for warning in old["warnings"]}
            kept = [warning for warning in new["warnings"] if warning["code"] not in new_notes]
            new = new | {"warnings": kept}
        for key in old.keys() - {"version", "message"}:
            assert_kept(old[key], new[key])
    elif isinstance(old, list):
        for pair in zip(without_corrected(old), without_corrected(new), strict=True):
            assert_kept(*pair)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old)


@pytest.mark.parametrize("design", DESIGNS, ids=lambda path: path.stem)
def test_results_from_the_design_and_from_its_provenance(design, tmp_path):
    stored = json.loads(design.with_suffix(".json").read_text())
    shutil.copytree(HERE / "joined", tmp_path / "joined")
    (folder := tmp_path / "designs").mkdir()
    for source in (design, saved(folder, json.dumps(stored["provenance"]["design"]))):
        fresh = call("estimate", DATA, "--design", source, "--format", "json").json()
        assert_kept(stored, fresh)
        stored["provenance"].pop("frame_sha256", None)  # Its design has the sums, and no frame.


@pytest.mark.parametrize("design", DESIGNS, ids=lambda path: path.stem)
def test_the_first_replicates_and_the_imputed_values(design):
    command = "impute" if "multiple" in design.stem else "weights"
    fresh = pl.read_csv(call(command, DATA, "--design", design, "--keep", "y").out.encode())
    assert_frame_equal(fresh, pl.read_csv(design.with_suffix(".csv")), rel_tol=1e-9, abs_tol=1e-12)


def test_a_mean_bootstrap(tmp_path):
    stored = json.loads((HERE / "mean-of.json").read_text())
    data, _ = fault("mean-bootstrap")
    from_provenance = saved(tmp_path, json.dumps(stored["provenance"]["design"]))
    for source in (HERE / "mean-of.yaml", from_provenance):
        assert_kept(stored, call("estimate", data, "--design", source, "--format", "json").json())


def test_a_study_keeps_its_keys():
    """Its numbers rest on numpy's Generator, which may change between versions."""
    stored = json.loads((HERE / "study.json").read_text())
    fresh = call("simulate", HERE / "study.yaml", "--format", "json", "--jobs", 1).json()
    assert_kept(stored["provenance"]["study"], fresh["provenance"]["study"])
    assert stored["results"][0].keys() <= fresh["results"][0].keys()


def test_pooled_implicates():
    fresh = call("estimate", DATA, "--design", HERE / "implicates.yaml", "--format", "json").json()
    assert_kept(json.loads((HERE / "implicates.json").read_text()), fresh)
