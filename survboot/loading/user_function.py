"""Load a survey for `survboot.replicate`, whose only estimand is the user's function."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from survboot.estimands.user_function import COUNT_OF_ROWS, UserFunction
from survboot.estimands.user_tabulation import with_user_function
from survboot.files.read import DataSource
from survboot.loading.design import DesignSource, LoadedDesign, load_design
from survboot.loading.levels import warn_of_variables_held_fixed
from survboot.loading.survey import LoadedSurvey, load_for_estimates
from survboot.spec.document import read_document
from survboot.variance.user_function import check_settings_for_function


def load_for_function(
    design: DesignSource,
    data: DataSource,
    function: UserFunction,
    keep: Sequence[str] | None,
    **overrides: Any,
) -> LoadedSurvey:
    """Return the survey with the function as its estimand. `overrides` are as for `load_design`."""
    survey = load_for_estimates(_without_own_estimates(design, overrides), data, all_columns=True)
    tabulation = with_user_function(survey.tabulations[0], function, keep)
    check_settings_for_function(tabulation, survey.notes)
    warn_of_variables_held_fixed(tabulation, survey.notes)
    return survey._replace(tabulations=[tabulation])


def _without_own_estimates(source: DesignSource, overrides: dict[str, Any]) -> LoadedDesign:
    """Read a design with a count of rows for its `estimates`, which holds the function's place."""
    keys: Any = source
    folder = Path()
    if isinstance(source, str | os.PathLike):
        keys = read_document(Path(source))
        folder = Path(source).parent
    if not isinstance(keys, Mapping):
        return load_design(source, **overrides)  # It says what is wrong.
    keys = {**keys, "estimates": [{"statistic": COUNT_OF_ROWS.statistic}]}
    return load_design(keys, **overrides)._replace(folder=folder)
