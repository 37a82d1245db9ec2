"""Separating several clips in lockstep, so that each of their fits is made once for all.

Every clip runs the code that it would run alone, as a coroutine, and takes its own decisions. At
a step that can take a batch, it waits for the others. Those that then wait at the same step, with
data of one shape, are served by one call.

The coroutines are greenlets, since threads would lose the caller's CUDA stream and torch modes.
"""

import contextvars
import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor

from nmftorch.arrays import own_values
from nmftorch.errors import InputError

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")
_is_in_company = contextvars.ContextVar("is_in_company", default=False)


@dataclass(frozen=True)
class _Request:
    """What a task waits for. One with no work only waits until no other task can go on."""

    work: Callable[[list[Any]], Sequence[Any]] | None = None
    key: Hashable = None
    item: Any = None


def run(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """The tasks' results. The first error in any of them ends them all."""
    if len(tasks) < 2:
        return [task() for task in tasks]
    coroutines = [_coroutine(task) for task in tasks]
    # They share this thread's grad mode, so none of them may find it on and turn it on again.
    with torch.no_grad():
        try:
            latest = [coroutine.switch() for coroutine in coroutines]
            while waiting := {n: latest[n] for n, x in enumerate(coroutines) if not x.dead}:
                for members in _next_groups(waiting):
                    answers = _answers([waiting.pop(n) for n in members])
                    for n, answer in zip(members, answers, strict=True):
                        latest[n] = coroutines[n].switch(answer)
        finally:
            for coroutine in filter(None, coroutines):  # those that have begun and not ended
                coroutine.throw()
    return latest


def is_in_company() -> bool:
    """Whether the caller is one of several tasks in lockstep."""
    return _is_in_company.get()


def together(
    work: Callable[[list[Item]], Sequence[Result | None]], key: Hashable, item: Item
) -> Result | None:
    """The item's result from one `work` on the items of all tasks that come with this key.

    None if no other task does, or if the work fails. The caller must then go alone, which takes
    less memory, and shows whose item is at fault.
    """
    return _wait_for(_Request(work, key, item))


def catch_up() -> None:
    """After steps that only some clips take, wait for those, so that all are in step again."""
    _wait_for(_Request())


def shared(step: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let one call of a step serve all the tasks that come to it with tensors of the same shapes.

    Their other arguments must be equal. The step gets their tensors stacked on a new first axis,
    which it must keep in what it returns: a tensor, or a tuple or a dict of them.
    """

    @functools.wraps(step)
    def call(*arguments: Any, **keywords: Any) -> Result:
        def on_stacks(items: list[tuple[Any, ...]]) -> list[Any]:
            stacks = [_stacked(each) for each in zip(*items, strict=True)]
            named = dict(zip(keywords, stacks[len(arguments) :], strict=True))
            return _unstacked(step(*stacks[: len(arguments)], **named))

        item = *arguments, *keywords.values()
        result = together(on_stacks, (step, *keywords, *map(_kind, item)), item)
        return step(*arguments, **keywords) if result is None else result

    return call


def _coroutine(task: Callable[[], Any]) -> greenlet:
    coroutine = greenlet(task)
    coroutine.gr_context = contextvars.copy_context()
    coroutine.gr_context.run(_is_in_company.set, True)
    return coroutine


def _wait_for(request: _Request) -> Any:
    return getcurrent().parent.switch(request) if is_in_company() else None


def _next_groups(waiting: dict[int, _Request]) -> list[list[int]]:
    groups = defaultdict(list)
    for number, request in waiting.items():
        if request.work:
            groups[request.key].append(number)
    return list(groups.values()) or [list(waiting)]


def _answers(requests: list[_Request]) -> Sequence[Any]:
    work = requests[0].work
    if work and len(requests) > 1:
        try:
            with own_values():  # each job checks its stems in the end
                return work([request.item for request in requests])
        except (InputError, MemoryError, RuntimeError):
            pass
    return [None] * len(requests)


def _kind(argument: Any) -> Hashable:
    if isinstance(argument, Tensor):
        return argument.shape, argument.dtype, argument.device
    return argument


def _stacked(arguments: tuple[Any, ...]) -> Any:
    return torch.stack(arguments) if isinstance(arguments[0], Tensor) else arguments[0]


def _unstacked(result: Any) -> list[Any]:
    if isinstance(result, Tensor):
        return list(result)
    if isinstance(result, dict):
        return [dict(zip(result, x, strict=True)) for x in _unstacked(tuple(result.values()))]
    return list(zip(*map(_unstacked, result), strict=True))
