"""A member's page and its API. The site comes from the member's link, and never from the request."""

from collections.abc import Callable

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import BaseRoute, Mount, Route
from starlette.staticfiles import StaticFiles

from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.changes import Changes, body_of
from airobe_coordinator.dashboard.guard import MEMBER_SITE
from airobe_coordinator.dashboard.history import history
from airobe_coordinator.dashboard.pages import STATIC, environment
from airobe_coordinator.dashboard.printable import member_statement
from airobe_coordinator.dashboard.snapshot import SiteState, Snapshot
from airobe_coordinator.dashboard.statements import Statements
from airobe_core.wishes import Wish

AUTHOR = "the member's page"


class MemberRoutes:
    """All that lies under `/member/`."""

    def __init__(self, snapshot: Callable[[], Snapshot], statements: Statements, changes: Changes) -> None:
        self._snapshot, self._statements, self._changes = snapshot, statements, changes
        self._page = environment().get_template("member.html").render(page="member", community="")

    def routes(self) -> list[BaseRoute]:
        return [
            Route("/member/", self._shell),
            Mount("/member/static", StaticFiles(directory=STATIC)),
            Route("/member/api/v1/site", self._now),
            Route("/member/api/v1/history", self._history),
            Route("/member/api/v1/statement", self._statement),
            Route("/member/api/v1/wish", self._wish, methods=["POST"]),
        ]

    def _shell(self, _request: Request) -> Response:
        return HTMLResponse(self._page)

    def _now(self, request: Request) -> Response:
        snapshot, site = self._own(request)
        return JSONResponse(views.member_page(snapshot, site, self._statements.running_month(snapshot)))

    def _history(self, request: Request) -> Response:
        return JSONResponse(history(self._snapshot(), request.scope[MEMBER_SITE], self._statements))

    def _statement(self, request: Request) -> Response:
        snapshot = self._snapshot()
        month = request.query_params.get("month") or snapshot.books.slots.month(snapshot.time_s)
        statement = self._statements.of(snapshot, month).result()
        page = member_statement(statement, month, snapshot.settings.community, request.scope[MEMBER_SITE])
        if page is None:
            raise HTTPException(404, f"your site has no bill for {month}")
        return HTMLResponse(page)

    async def _wish(self, request: Request) -> Response:
        snapshot, site = self._own(request)
        wish = (await body_of(request, Wish)).model_copy(update={"by": AUTHOR, "time": None})
        if not snapshot.connected:
            raise HTTPException(503, "the coordinator has lost its broker, so your site cannot be told")
        await self._changes.make(lambda coordinator, now_s: coordinator.pass_on(site.id, wish, now_s))
        return JSONResponse({"status": "sent"}, 202)

    def _own(self, request: Request) -> tuple[Snapshot, SiteState]:
        snapshot = self._snapshot()
        if (site := snapshot.sites.get(request.scope[MEMBER_SITE])) is None:
            raise HTTPException(404, "your site has not connected yet; start its agent")
        return snapshot, site
