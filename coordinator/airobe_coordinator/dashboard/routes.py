"""The dashboard's addresses."""

import time
from collections.abc import Callable
from datetime import date
from functools import partial

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from airobe_coordinator.books.closing import billed_months
from airobe_coordinator.books.rule.statement import Statement
from airobe_coordinator.dashboard import views
from airobe_coordinator.dashboard.changes import Changes
from airobe_coordinator.dashboard.member_routes import MemberRoutes
from airobe_coordinator.dashboard.metrics import exposition
from airobe_coordinator.dashboard.order_routes import OrderRoutes
from airobe_coordinator.dashboard.pages import STATIC, environment
from airobe_coordinator.dashboard.snapshot import Snapshot
from airobe_coordinator.dashboard.statements import Statements
from airobe_core.errors import InputError, RunError

STALLED_S = 120  # well above the longest solve
MOST_SITES_A_PAGE = 1000


class Routes:
    def __init__(
        self, latest: Callable[[], Snapshot | None], statements: Statements, changes: Changes
    ) -> None:
        self._changes = changes
        self._latest = latest
        self._statements = statements
        self._templates = environment()

    def app(self) -> Starlette:
        routes = [
            Route("/", partial(self._live_page, "overview")),
            Route("/site", partial(self._live_page, "site")),
            Route("/control", partial(self._live_page, "control")),
            Route("/statement", self._statement_page),
            Route("/api/v1/overview", self._overview),
            Route("/api/v1/sites", self._sites),
            Route("/api/v1/site", self._site),
            Route("/api/v1/statement", self._statement_json),
            Route("/api/v1/bills.csv", self._bills_csv),
            Route("/healthz", self._health),
            Route("/readyz", self._readiness),
            Route("/metrics", self._metrics),
            *OrderRoutes(self._fresh_snapshot, self._changes).routes(),
            *MemberRoutes(self._fresh_snapshot, self._statements, self._changes).routes(),
            Mount("/static", StaticFiles(directory=STATIC)),
        ]
        return Starlette(
            routes=routes, exception_handlers=dict.fromkeys((HTTPException, InputError, RunError), _explain)
        )

    def _live_page(self, page: str, _request: Request) -> Response:
        return self._render(page)

    def _statement_page(self, request: Request) -> Response:
        months, statement, status, problem = [], None, 200, None
        month = request.query_params.get("month")
        try:
            snapshot = self._snapshot()
            months = billed_months(snapshot.books, snapshot.time_s)
            month = month or next(iter(months), None)
            statement = self._statement(month)
        except (HTTPException, InputError, RunError) as error:
            status, problem = _reason(error)
        choices = {each: f"{date.fromisoformat(f'{each}-01'):%B %Y}" for each in months}
        return self._render(
            "statement", status, month=month, months=choices, statement=statement, problem=problem
        )

    def _overview(self, _request: Request) -> Response:
        snapshot = self._fresh_snapshot()
        return JSONResponse(views.overview(snapshot, self._statements.running_month(snapshot)))

    def _sites(self, request: Request) -> Response:
        offset, limit = _whole(request, "offset", 0, 10**6), _whole(request, "limit", 100, MOST_SITES_A_PAGE)
        search = request.query_params.get("search", "")
        return JSONResponse(views.site_list(self._fresh_snapshot(), search, offset, limit))

    def _site(self, request: Request) -> Response:
        snapshot = self._fresh_snapshot()
        if (site := snapshot.sites.get(request.query_params.get("id", ""))) is None:
            raise HTTPException(404, "no site has this id; the overview lists them all")
        return JSONResponse(views.site_page(snapshot, site, self._statements.running_month(snapshot)))

    def _statement_json(self, request: Request) -> Response:
        statement = self._statement(request.query_params.get("month"))
        return Response(statement.model_dump_json(), media_type="application/json")

    def _bills_csv(self, request: Request) -> Response:
        return Response(self._statement(request.query_params.get("month")).bills_csv(), media_type="text/csv")

    def _health(self, _request: Request) -> Response:
        self._fresh_snapshot()
        return JSONResponse({"status": "ok"})

    def _readiness(self, _request: Request) -> Response:
        if reason := self._fresh_snapshot().unready:
            raise HTTPException(503, reason)
        return JSONResponse({"status": "ready"})

    def _metrics(self, _request: Request) -> Response:
        return Response(exposition(self._snapshot()), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    def _snapshot(self) -> Snapshot:
        if (snapshot := self._latest()) is None:
            raise HTTPException(503, "the coordinator is starting")
        return snapshot

    def _fresh_snapshot(self) -> Snapshot:
        snapshot = self._snapshot()
        if (age_s := time.monotonic() - snapshot.taken_s) > STALLED_S:
            raise HTTPException(
                503, f"the control loop has not run for {age_s:.0f} s; see the coordinator's log"
            )
        return snapshot

    def _statement(self, month: str | None) -> Statement:
        snapshot = self._snapshot()
        return self._statements.of(snapshot, month or snapshot.books.slots.month(snapshot.time_s)).result()

    def _render(self, page: str, status: int = 200, **values: object) -> Response:
        snapshot = self._latest()
        community = snapshot.settings.community if snapshot else ""
        template = self._templates.get_template(f"{page}.html")
        return HTMLResponse(template.render(page=page, community=community, **values), status)


def _whole(request: Request, name: str, default: int, most: int) -> int:
    text = request.query_params.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) <= most):
        raise HTTPException(400, f"{name} must be a whole number from 0 to {most}")
    return int(text)


def _reason(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    return 404 if isinstance(error, InputError) else 503, str(error)


def _explain(_request: Request, error: Exception) -> Response:
    status, reason = _reason(error)
    return JSONResponse({"error": reason}, status, getattr(error, "headers", None))
