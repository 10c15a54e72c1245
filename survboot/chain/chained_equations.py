"""Multiple imputation of all variables by chained equations, in many replicates at once.

Each variable in turn has its model fitted, with the replicate's weights, and then parameters and
values drawn. Where variables predict each other, they start from a hot deck and go round several
times. Values are (replicates, imputations, rows).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from survboot.arrays import Array, streams
from survboot.arrays.block import Block
from survboot.chain.clipping import Clipping
from survboot.chain.derivation import deriving_steps
from survboot.chain.equation import Equation
from survboot.chain.imputed_variable import ImputedVariable
from survboot.chain.moved_by_weights import variables_of_weights_alone
from survboot.chain.prorating import Prorating
from survboot.chain.step import ChainState, ChainStep, StepOutput, run_chain, steps_behind
from survboot.errors import SurvbootError
from survboot.imputation.classes import ImputationClasses
from survboot.imputation.draws import ImputationDraw, MultipleMethod
from survboot.imputation.method import Fallbacks, Values

# It completes some of a block's replicates, given their places there, their own block, their
# equations, and the variables that rest on their weights alone.
_Complete = Callable[[slice, Block, Mapping[str, Equation], dict[str, Array]], StepOutput]


class ChainedEquations:
    """The multiply imputed variables, in order, and the variables that are derived from them.

    `derived` holds the steps that derive and prorate. `stream_places` gives each row its place in
    the random streams.

    Whether the variables go round depends on which of them have gaps, in any wave. So where the
    waves are kept apart, `design_iterations` gives the rounds that any variable of the design asks
    for, and the rounds are numbered from the last. A wave that needs only one round then ends with
    the same draws, however many the other waves need.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        derived: Sequence[ChainStep],
        seed: int,
        stream_places: Array,
        design_iterations: int | None = None,
    ) -> None:
        self.equations = {equation.imputed.name: equation for equation in equations}
        self.derived = deriving_steps(derived)
        # What rests on the weights alone is the same in all imputations, and is derived once.
        of_weights_alone = variables_of_weights_alone(derived)
        self._derived_first = [step for step in derived if step.name in of_weights_alone]
        self._derived_later = [step for step in derived if step.name not in of_weights_alone]
        # The variables for which those decide a class, or who is asked.
        self._classed_anew = []
        for name, equation in self.equations.items():
            given = equation.imputed.given
            if of_weights_alone.intersection([*given.classes, *given.where_columns()]):
                self._classed_anew.append(name)
        self.size = len(stream_places)
        self._stream_places = stream_places
        self._keys = {name: streams.variable_key(seed, name) for name in self.equations}

        # For each variable, the derived variables that its model reads.
        self._derived_inputs: dict[str, list[ChainStep]] = {}
        # The variables that are read before their turn, and so need start values.
        self._read_early: list[str] = []
        # Whether a gap's value can matter even in a replicate where its own weight is 0.
        self._needs_all_gaps = any(
            step.reads_other_rows for step in deriving_steps(self._derived_later)
        )
        made = {*self.equations, *(step.name for step in self._derived_later)}
        for place, (name, equation) in enumerate(self.equations.items()):
            given = equation.imputed.given
            inputs = [column for _, column in given.columns() if column in made]
            self._derived_inputs[name] = steps_behind(_seen_by(name, self._derived_later), inputs)
            for step in self._derived_inputs[name]:
                inputs += step.varying_inputs
            for later in list(self.equations)[place:]:
                if later in inputs and later not in self._read_early:
                    self._read_early.append(later)
            if inputs or given.per:
                self._needs_all_gaps = True

        self.iterations = 1
        if self._read_early:
            most = max(equation.imputed.given.iterations for equation in equations)
            self.iterations = design_iterations or most
        # The numbers of the rounds' random streams. 0 is that of the start values.
        self._rounds = range(1, self.iterations + 1)
        if design_iterations:
            self._rounds = self._rounds[::-1]

    def bytes_per_replicate(self, imputations: int) -> float:
        """Return the memory that so many imputations of one replicate take."""
        widest = max(len(each.method.regressors.at_respondents) for each in self.equations.values())
        arrays = 2 * widest + len(self.equations) + 4
        arrays += 4 * sum(len(s.parts) for s in self._derived_later if isinstance(s, Prorating))
        arrays += 4 * sum(step.uses_weights for step in self.derived)
        return (imputations + 1) * (8.0 * self.size * arrays + self.working_bytes)

    @property
    def working_bytes(self) -> float:
        """The memory that the largest model takes for itself in one imputation."""
        return max(equation.method.working_bytes for equation in self.equations.values())

    def impute(
        self,
        block: Block,
        replicates: Array,
        imputations: Array,
        needed: Array | None = None,
        clippings: dict[str, Clipping] | None = None,
    ) -> StepOutput:
        """Return all imputed and derived variables, as (replicates, imputations, rows).

        `replicates` and `imputations` are the numbers that fix the draws. The full sample is
        replicate 0. `imputations` serves all replicates alike, or has a row for each. `needed`
        (replicates × rows) may mark the only rows whose values the statistics will use.
        `clippings`, if given, receives each variable's last draw as it was before its bounds.
        """
        keys = {}
        for name, key in self._keys.items():
            of_replicates = streams.derive(key, replicates[:, None, None])
            keys[name] = streams.derive(of_replicates, imputations[..., None])
        if needed is None or self._needs_all_gaps:
            needed = np.ones((block.size, self.size), bool)
        return self._in_replicates(block, partial(self._impute, keys, needed, clippings))

    def _in_replicates(self, block: Block, complete: _Complete) -> StepOutput:
        """Complete a block at once, or one by one if each replicate has classes of its own."""
        derived = _derive(self._derived_first, block, {})
        if not self._classed_anew or block.is_full_sample:
            return complete(slice(None), block, self.equations, derived)

        outputs = []
        not_fitted = {name: np.zeros((block.size, 1), int) for name in self.equations}
        for replicate in range(block.size):
            equations = dict(self.equations)
            sample = {name: values[replicate, 0] for name, values in derived.items()}
            for name in self._classed_anew:
                own = self.equations[name].with_classes_of(sample)
                equations[name] = own or self.equations[name]
                not_fitted[name][replicate] += own is None
            only = slice(replicate, replicate + 1)
            its_derived = {name: values[only] for name, values in derived.items()}
            outputs.append(complete(only, block.part(only), equations, its_derived))
            for (_, name), marks in outputs[-1].fallbacks.items():
                not_fitted[name][replicate] += marks.sum()

        # Fallbacks are counted as marks on (replicates × the full sample's classes).
        fallbacks = Fallbacks()
        for name, equation in self.equations.items():
            classes = np.arange(equation.method.classes.count)
            fallbacks["singular_refit", name] = classes < not_fitted[name]
        names = outputs[0].values
        joined = {name: np.concatenate([each.values[name] for each in outputs]) for name in names}
        return StepOutput(joined, fallbacks)

    def _impute(
        self,
        keys: Mapping[str, Array],
        needed: Array,
        clippings: dict[str, Clipping] | None,
        places: slice,
        block: Block,
        equations: Mapping[str, Equation],
        values: dict[str, Array],
    ) -> StepOutput:
        """Go round the equations. `keys` and `needed` are of a block that holds this one."""
        keys = {name: of_all[places] for name, of_all in keys.items()}
        needed = needed[places]
        for name in self._read_early:
            equation = equations[name]
            start_keys = streams.derive(keys[name], 0)
            values[name] = start_values(
                equation.imputed, equation.method.classes, start_keys, self._stream_places
            )
        blocks = {
            name: equation.imputed.response.block_for_rules(block)
            for name, equation in equations.items()
        }
        fallbacks = Fallbacks()
        for iteration in self._rounds:
            for name, equation in equations.items():
                # `values` keeps the parts as they were drawn, and only `seen` has them prorated.
                seen = _derive(self._derived_inputs[name], block, values)
                _require_defined(equation.method, self._derived_inputs[name], seen)
                its_keys = streams.derive(keys[name], iteration)
                drawn = self._draw(equation, blocks[name], seen, its_keys, needed, fallbacks)
                if clippings is not None and equation.imputed.bounds:
                    clippings[name] = Clipping(equation.method, drawn, dict(seen))
                gaps = equation.method.classes.gaps.rows
                within_bounds = equation.imputed.within_bounds(drawn, gaps, seen)
                values[name] = _with_gaps_filled(equation.imputed, gaps, within_bounds)
        values = _derive(self._derived_later, block, values)
        shape = np.broadcast_shapes(*(each.shape for each in values.values()))
        for name, each in values.items():
            if each.shape != shape:
                values[name] = np.broadcast_to(each, shape)
        return StepOutput(values, fallbacks)

    def _draw(
        self,
        equation: Equation,
        block: Block,
        values: Values,
        keys: Array,
        needed: Array,
        fallbacks: Fallbacks,
    ) -> Array:
        """Fit one variable's model on the values so far, and draw its gaps, unclipped as yet."""
        method = equation.method
        gaps = method.classes.gaps
        at_respondents, at_gaps = method.regressors.matrices(values)
        draw = ImputationDraw(
            keys,
            self._stream_places[gaps.rows],
            gaps.pick(needed)[:, None],
            method.classes.replicate_weights(block)[:, None],
            at_respondents,
            at_gaps,
        )
        fit = equation.fit_in(block, at_respondents, fallbacks)
        bounds = equation.imputed.bounds_to_draw_within(gaps.rows, values)
        if bounds is None:
            return method.draw(fit, draw)
        return method.draw_within(bounds, fit, draw)

    def expected(self, block: Block) -> StepOutput:
        """Return the imputed variables (replicates × rows), with each gap at its expected value.

        The result also has the variables that rest on the weights alone, and, under
        `chance_name`, the chances of the levels of each variable that `logistic` imputes.
        """
        return self._in_replicates(block, self._expected)

    def _expected(
        self,
        places: slice,
        block: Block,
        equations: Mapping[str, Equation],
        derived: dict[str, Array],
    ) -> StepOutput:
        values = {name: each[:, 0] for name, each in derived.items()}
        fallbacks = Fallbacks()
        for name, equation in equations.items():
            method = equation.method
            seen = equation.imputed.response.block_for_rules(block)
            at_respondents, at_gaps = method.regressors.matrices(derived)
            fit = equation.fit_in(seen, at_respondents, fallbacks)
            expected = method.expected(fit, at_gaps)[:, 0]
            values[name] = _with_gaps_filled(equation.imputed, method.classes.gaps.rows, expected)
            for level, chances in method.chances_of_levels(fit, at_gaps).items():
                by_row = _only_at_gaps(equation.imputed, method.classes.gaps.rows, chances[:, 0])
                values[chance_name(name, level)] = by_row
        return StepOutput(values, fallbacks)


def chance_name(name: str, level: float) -> str:
    """Return the name of the gaps' chances of a level, which are 0 in the other rows.

    The null character keeps it apart from any variable's.
    """
    return f"{name}\0{float(level)}"


def _only_at_gaps(imputed: ImputedVariable, gaps: Array, at_gaps: Array) -> Array:
    """Return values (…, rows) that are 0 but in the gaps, and in the rows that share theirs."""
    is_filled = np.isnan(_with_gaps_filled(imputed, gaps, np.full(len(gaps), np.nan)))
    return np.where(is_filled, np.nan_to_num(_with_gaps_filled(imputed, gaps, at_gaps)), 0)


def start_values(
    imputed: ImputedVariable, classes: ImputationClasses, keys: Array, stream_places: Array
) -> Array:
    """Return a variable (…, rows) filled by a hot deck, for the equations to start from.

    `keys` (…, 1) are the roots of the random numbers of each completed sample.
    """
    gaps = classes.gaps.rows
    uniforms = streams.uniform(streams.derive(keys, stream_places[gaps]))
    donors, _ = classes.draw_respondents(None, uniforms)
    donated = classes.observed.values[classes.respondents.rows[donors]]
    return _with_gaps_filled(imputed, gaps, donated)


def _with_gaps_filled(imputed: ImputedVariable, gaps: Array, at_gaps: Array) -> Array:
    values = imputed.response.before_rules(imputed.name, imputed.status, {}, at_gaps.shape[:-1])
    values[..., gaps] = at_gaps
    imputed.status.share_within_units(imputed.name, values)
    return values


def _seen_by(name: str, steps: Sequence[ChainStep]) -> list[ChainStep]:
    """Return the steps whose results a variable's model may read: all but its own prorating."""
    return [step for step in steps if not (isinstance(step, Prorating) and step.waits_for(name))]


def _derive(steps: Sequence[ChainStep], block: Block, values: Values) -> dict[str, Array]:
    return run_chain(steps, ChainState(block, values, stacked=True)).values


def _require_defined(method: MultipleMethod, steps: list[ChainStep], values: Values) -> None:
    """Refuse a derived predictor that some imputed value leaves without a value."""
    for step in steps:
        if step.name not in method.predictors.variables:
            continue
        if np.isnan(values[step.name].take(method.classes.rows, axis=-1)).any():
            raise SurvbootError(
                f"{method.classes.key}.predictors: `{step.name}` is undefined for some imputed "
                "values, as the logarithm of a negative one is. Keep those in range with `bounds` "
                "or `pmm`."
            )
