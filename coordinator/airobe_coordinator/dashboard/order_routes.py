"""The operator's say over HTTP: orders, their previews, and the log of changes."""

from collections.abc import Callable

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from airobe_coordinator.control.order_book import Entry
from airobe_coordinator.control.orders import Order
from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.changes import Changes, body_of, result_of
from airobe_coordinator.dashboard.snapshot import Snapshot
from airobe_core.slots import to_iso


class OrderRoutes:
    """The guard has let only the operator through."""

    def __init__(self, snapshot: Callable[[], Snapshot], changes: Changes) -> None:
        self._snapshot, self._changes = snapshot, changes

    def routes(self) -> list[Route]:
        return [
            Route("/api/v1/orders", self._list),
            Route("/api/v1/orders", self._place, methods=["POST"]),
            Route("/api/v1/orders/preview", self._preview, methods=["POST"]),
            Route("/api/v1/orders/{id:int}", self._cancel, methods=["DELETE"]),
        ]

    def _list(self, _request: Request) -> Response:
        snapshot = self._snapshot()
        changes = [
            {"time": to_iso(change.time_s), "site": change.site, "by": change.by, "what": change.what}
            for change in snapshot.changes
        ]
        return JSONResponse(
            views.heading(snapshot)
            | {
                "feeders": [feeder.id for feeder in snapshot.settings.feeders],
                "orders": [_shown(entry, snapshot.time_s) for entry in reversed(snapshot.orders)],
                "changes": changes,
            }
        )

    async def _place(self, request: Request) -> Response:
        order = await body_of(request, Order)
        order = order.model_copy(update={"by": order.by or "HTTP"})
        placed = await self._changes.make(lambda coordinator, now_s: coordinator.orders.place(order, now_s))
        return JSONResponse(placed.model_dump(mode="json"), 201)

    async def _preview(self, request: Request) -> Response:
        order = await body_of(request, Order)
        job = await self._changes.make(lambda coordinator, now_s: coordinator.preview(order, now_s))
        return JSONResponse((await result_of(job)).model_dump(mode="json"))

    async def _cancel(self, request: Request) -> Response:
        number, by = request.path_params["id"], request.query_params.get("by", "")[:200] or "HTTP"
        order = await self._changes.make(
            lambda coordinator, now_s: coordinator.orders.cancel(number, by, now_s)
        )
        return JSONResponse(order.model_dump(mode="json"))


def _shown(entry: Entry, now_s: float) -> views.Document:
    state = "cancelled" if entry.cancelled else "ended"
    if entry.stands(now_s):
        state = "in force" if entry.order.holds_at(now_s) else "coming"
    shown = entry.model_dump(mode="json")
    return {**shown.pop("order"), "state": state, **shown}
