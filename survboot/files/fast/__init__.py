"""A quick route to the cells of SPSS, Stata and SAS files, which a first reader may skip.

The library pyreadstat makes a Python object of every cell. But these files hold rows of one length,
so numpy can cut a column out of thousands of rows at once. Names, labels and display formats still
come from the library, and the cells are exactly those that it would give.

The route applies unless the format's module raises `UnusualFile`, as it does for a damaged file
too. The library then reads the file, or says what is wrong with it. It also reads each column that
has no `Field`.
"""

from typing import Any

from survboot.files.containers import Content, open_content
from survboot.files.fast import sas_pages, sas_transport, spss, stata
from survboot.files.fast.columns import StoredNumbers, StoredText, collect
from survboot.files.fast.layout import UnusualFile

_LAYOUT_FINDERS = {
    "sav": spss.find_layout,
    "dta": stata.find_layout,
    "xpt": sas_transport.find_layout,
    "sas7bdat": sas_pages.find_layout,
}


def read_stored(
    content: Content, kind: str, metadata: Any, raw_names: list[str]
) -> dict[str, StoredNumbers | StoredText]:
    """Return those of the named columns that the quick route can read, which may be none.

    `metadata` is the library's description of the file.
    """
    with open_content(content) as file:
        try:
            layout = _LAYOUT_FINDERS[kind](file, metadata)
            if len(layout.fields) != len(metadata.column_names):
                return {}
            field_of = dict(zip(metadata.column_names, layout.fields))
            fields = {name: field for name in raw_names if (field := field_of[name])}
            if not fields:
                return {}
            return dict(zip(fields, collect(layout, list(fields.values()))))
        except UnusualFile:
            return {}
