"""What a run of the chain may write over, or drop, to save memory."""

from types import SimpleNamespace

import numpy as np

from survboot.chain.step import ChainState, StepOutput, most_held_at_once, run_chain
from survboot.design.sql.program import VaryingInput, applied, known, run


def test_a_long_sum_leaves_its_inputs_alone_and_takes_the_widest_shape():
    rng = np.random.default_rng(0)
    inputs = {"a": rng.random((1, 5)), "b": rng.random((3, 5)), "c": rng.random(5)}
    a, b, c = (values.copy() for values in inputs.values())
    program = (VaryingInput("a"),)
    for function, name in [(np.add, "c"), (np.subtract, "b"), (np.multiply, "a"), (np.add, "b")]:
        program = applied(function, program, (VaryingInput(name),))
    program = applied(np.divide, program, known(2.0))
    assert (run(program, inputs) == ((a + c - b) * a + b) / 2).all()
    assert all((now == before).all() for now, before in zip(inputs.values(), (a, b, c)))


def test_a_variable_is_dropped_after_the_last_step_that_reads_it():
    seen = []

    def step(name, inputs):
        def apply(state):
            seen.append("".join(sorted(state.values)))
            return StepOutput({name: np.zeros(1)})

        return SimpleNamespace(outputs=[name], varying_inputs=list(inputs), apply=apply)

    steps = [step("a", ""), step("b", ""), step("c", "ab"), step("d", "b"), step("e", "c")]
    assert set(run_chain(steps, ChainState(None), {"d", "e"}).values) == {"d", "e"}
    assert seen == ["", "a", "ab", "bc", "cd"]
    assert most_held_at_once(steps, {"d", "e"}) == 3
    assert set(run_chain(steps, ChainState(None)).values) == set("abcde")
