"""Tasks in lockstep share their steps, and otherwise behave as they would alone."""

import functools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from nmftorch import monitor
from nmftorch.separators import lockstep


class Steps:
    """Shared steps that keep the shapes which they were called with."""

    def __init__(self):
        self.calls = []

    @lockstep.shared
    def scaled(self, x, *, by):
        self.calls.append((by, *x.shape))
        return x * by

    @lockstep.shared
    def extremes(self, x):
        return {"both": (x.amin(-1), x.amax(-1))}

    @lockstep.shared
    def fussy(self, x):
        if (x < 0).any():
            raise RuntimeError("negative")
        return x + 1


def each(task, *arguments):
    return lockstep.run([functools.partial(task, x) for x in arguments])


@given(st.lists(st.lists(st.integers(2, 4), max_size=5), max_size=6))
def test_tasks_that_take_any_steps_get_their_own_results(programs):
    steps = Steps()

    def task(number):
        x = torch.full([number % 2 + 1], number + 1)
        for factor in programs[number]:
            x = steps.scaled(x, by=factor) + 1
        return x.tolist()

    numbers = range(len(programs))
    assert each(task, *numbers) == list(map(task, numbers))


def test_only_calls_with_equal_shapes_and_settings_are_one():
    steps = Steps()
    each(lambda x: steps.scaled(torch.ones(x[0]), by=x[1]), (5, 2), (4, 2), (5, 2), (5, 3))
    assert sorted(steps.calls) == [(2, 2, 5), (2, 4), (3, 5)]


def test_tuples_and_dicts_are_taken_apart():
    steps = Steps()
    results = each(lambda x: steps.extremes(torch.tensor(x)), [1, 2], [4, 3])
    assert results == [{"both": (1, 2)}, {"both": (3, 4)}]


def test_those_that_skip_a_step_wait_for_the_others_to_catch_up():
    steps = Steps()

    def task(extra_steps):
        for _ in range(extra_steps):
            steps.scaled(torch.ones(5), by=2)
        lockstep.catch_up()
        steps.scaled(torch.ones(5), by=3)

    each(task, 0, 2, 1)
    assert steps.calls == [(2, 2, 5), (2, 5), (3, 3, 5)]


def test_an_error_is_raised_in_the_task_at_fault_and_ends_the_others():
    steps, ended = Steps(), []

    def task(value):
        try:
            steps.fussy(steps.fussy(torch.tensor([value])))
        except RuntimeError:
            ended.append(f"{value} failed")
            raise
        finally:
            ended.append(value)

    with pytest.raises(RuntimeError, match="negative"):
        each(task, 1, -1, 2)
    assert ended == ["-1 failed", -1, 1, 2]
    assert torch.is_grad_enabled()
    assert not lockstep.is_in_company()


def test_each_task_keeps_its_monitor_and_none_turns_autograd_on_for_another():
    steps = Steps()

    @torch.no_grad()
    def task(count):
        with monitor.watching(monitor.Log()) as log:
            for _ in range(count):
                steps.scaled(torch.ones(1), by=2)
                monitor.current().decided(f"{count} {torch.is_grad_enabled()}")
        return log.decisions

    assert each(task, 1, 2) == [["1 False"], ["2 False"] * 2]
    assert torch.is_grad_enabled()
