"""Slow work that runs beside the control loop in the field, and inline where a run must repeat exactly."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TypeVar

T = TypeVar("T")


def start_job(executor: Executor | None, work: Callable[[], T]) -> Future[T]:
    """Without an executor the future is already done. Either way it holds any exception."""
    if executor:
        return executor.submit(work)
    future: Future[T] = Future()
    try:
        future.set_result(work())
    except Exception as error:
        future.set_exception(error)
    return future
