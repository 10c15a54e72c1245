"""Write a survey's files as a user would have them."""

import polars as pl
import yaml
from random_designs.parts.presentation import JOINED_COLUMNS


def write_survey(survey, folder):
    """Write the data, the design and its other files. Return the paths of the first two."""
    folder.mkdir(parents=True, exist_ok=True)
    data = folder / f"data.{survey.file_format}"
    _write_data(survey, data)
    for name, rows in survey.margin_files.items():
        _write_table(pl.DataFrame(rows), folder / name, {})
    design = folder / "design.yaml"
    text = yaml.safe_dump(
        survey.design, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    design.write_text(text, encoding="utf-8")
    return data, design


def _write_data(survey, path):
    options = survey.design.get("input", {})
    frame = _with_codes(survey.frame, options)
    for join in options.get("join", ()):
        frame = frame.with_row_index("record")
        register = _with_codes(frame.select("record", *JOINED_COLUMNS).reverse(), join)
        _write_table(register, path.with_name(join["file"]), join)
        frame = frame.drop(JOINED_COLUMNS)
    _write_table(frame, path, options)


def _with_codes(frame, options):
    for name, codes in options.get("missing", {}).items():
        frame = frame.with_columns(pl.col(name).fill_null(codes[0]))
    return frame


def _write_table(frame, path, options):
    if path.suffix == ".parquet":
        frame.write_parquet(path)
    elif path.suffix == ".xlsx":
        frame.write_excel(path, worksheet=options.get("sheet"))
    else:
        separator = options.get("separator", ",").replace("tab", "\t")
        text = frame.write_csv(separator=separator, decimal_comma=options.get("decimal") == ",")
        path.write_bytes(text.encode(options.get("encoding", "utf-8")))
