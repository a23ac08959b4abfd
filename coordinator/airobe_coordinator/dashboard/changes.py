"""The way from a web request to the control thread, which alone may touch the coordinator."""

import asyncio
import queue
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import Request

from airobe_coordinator.coordinator import Coordinator
from airobe_core.documents import parse_request
from airobe_core.errors import InputError
from airobe_core.fields import Model

T = TypeVar("T")
M = TypeVar("M", bound=Model)

MOST_BYTES = 4096
MOST_WAITING = 50
PATIENCE_S = 30


class Changes:
    """A queue of work for the control thread."""

    def __init__(self) -> None:
        self._waiting = queue.Queue[tuple[Callable[[Coordinator, float], Any], Future[Any]]](MOST_WAITING)

    async def make(self, work: Callable[[Coordinator, float], T]) -> T:
        """Have the work done with the coordinator and its time. If that takes too long, it is never done."""
        future: Future[T] = Future()
        try:
            self._waiting.put_nowait((work, future))
        except queue.Full:
            raise HTTPException(503, "too many changes are waiting; try again") from None
        return await result_of(future)

    def serve(self, coordinator: Coordinator, now_s: float) -> bool:
        """For the control thread. Says whether there was any work."""
        count = self._waiting.qsize()
        for _ in range(count):
            work, future = self._waiting.get_nowait()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(work(coordinator, now_s))
                except Exception as error:
                    future.set_exception(error)
        return count > 0


async def result_of(future: Future[T]) -> T:
    """What another thread makes of a request."""
    try:
        return await asyncio.wait_for(asyncio.wrap_future(future), PATIENCE_S)
    except TimeoutError:
        raise HTTPException(503, "the coordinator is busy; try again") from None
    except InputError as error:
        raise HTTPException(400, str(error)) from None


async def body_of(request: Request, model: type[M]) -> M:
    """A request's JSON. No form can send that type, and another site's script would have to ask first."""
    if request.headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise HTTPException(415, "send JSON, with Content-Type: application/json")
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MOST_BYTES:
            raise HTTPException(413, f"send at most {MOST_BYTES} bytes")
    try:
        return parse_request(body, model)
    except InputError as error:
        raise HTTPException(400, str(error)) from None
