"""What is told, when, and how it gets out."""

import email.policy
import json
import queue
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from pydantic import ValidationError

from airobe_coordinator.alerts import delivery
from airobe_coordinator.alerts.troubles import Trouble, troubles
from airobe_coordinator.alerts.watch import Alert, AlertWatch
from airobe_coordinator.config.alerts import AlertSettings
from airobe_coordinator.deployment.certificates import new_authority, new_broker
from airobe_core import messages as m
from airobe_core.database import Database
from airobe_core.errors import RunError
from airobe_core.slots import DAY_S
from airobe_core.stores import LoadDescription, LoadReading
from airobe_testbed.processes import free_port
from support.community import Community
from support.programs import wait_for

SILENT = Trouble("silent/a", "Site a is silent")
ALERT = Alert(["Site å is silent"], ["Prices are late"])


def told(watch, by_minute):
    reviews = ((minute, watch.review(found, 60 * minute)) for minute, found in enumerate(by_minute))
    return {minute: alert for minute, alert in reviews if alert}


def test_each_kind_of_trouble_is_found_and_a_healthy_community_has_none():
    community = Community(grid={"import_limit_kw": 10})
    community.join("a", loads=[LoadDescription(id="car", kind="car", max_kw=7)])
    community.join("b")
    community.step()
    assert (
        troubles(community.coordinator, {"the broker": community.now_s + 31 * DAY_S}, community.now_s) == []
    )
    community.now_s += 10 * DAY_S
    late, warning = (
        LoadReading(power_kw=0, at_risk=True),
        "the battery does not follow its setpoint: it rests",
    )
    community.read("a", 12, battery_kw=0, loads={"car": late}, warnings=[warning])
    community.say("b", m.Status(state="offline"))
    community.now_s += 30
    community.step()
    found = troubles(community.coordinator, {"the broker": community.now_s + 29 * DAY_S}, community.now_s)
    kinds = [trouble.key.partition("/")[0] for trouble in found]
    assert kinds == ["disobeys", "late", "silent", "overrun", "prices", "certificate"]


@pytest.mark.parametrize(
    "warning", ["roof: cannot set pv_limit_kw: no", "hybrid: cannot release battery_kw: no"]
)
def test_a_device_that_refuses_a_command_or_its_release_does_not_obey(warning):
    community = Community()
    community.join("a")
    community.read("a", 1, warnings=[warning])
    assert [trouble.key for trouble in troubles(community.coordinator, {}, community.now_s)] == ["disobeys/a"]


def test_trouble_is_told_once_at_each_end_however_it_flickers_and_across_a_restart():
    database = Database(None)
    brief, flickering = [[SILENT]] * 4 + [[]], ([[SILENT]] * 6 + [[]] * 10) * 5
    assert told(AlertWatch(database, 300), brief + flickering) == {10: Alert([SILENT.text], [])}
    assert told(AlertWatch(database, 300), [[SILENT]] * 10 + [[]] * 60) == {25: Alert([], [SILENT.text])}


def test_a_thousand_sites_that_fall_silent_one_by_one_make_no_storm_and_none_is_lost():
    sites = [Trouble(f"silent/{number}", f"Site {number} is silent") for number in range(1000)]
    alerts = told(AlertWatch(Database(None), 300), [sites[: 17 * minute] for minute in range(90)])
    assert len(alerts) <= 14 and sum(len(alert.began) for alert in alerts.values()) == 1000
    assert max(len(alert.text.splitlines()) for alert in alerts.values()) == 21


def test_a_late_car_is_not_said_to_be_over_because_its_site_fell_silent():
    late = Trouble("late/a/car", "The car is late", "a")
    alerts = told(AlertWatch(Database(None), 60), [[late]] * 3 + [[SILENT]] * 30)
    assert list(alerts.values()) == [Alert([late.text], []), Alert([SILENT.text], [])]


@pytest.mark.parametrize("form", ["text", "json"])
def test_a_webhook_is_tried_until_it_answers_and_its_secrets_stay_out_of_the_log(form, monkeypatch, caplog):
    posts, statuses = queue.Queue(), iter([503, 200])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"])).decode()
            posts.put((self.path, self.headers["authorization"], body))
            self.send_response(next(statuses))
            self.end_headers()

    monkeypatch.setattr(delivery, "FIRST_RETRY_S", 0.01)
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        hook = {"url": f"http://127.0.0.1:{server.server_port}/hidden", "token": "hidden", "format": form}
        courier = delivery.Courier(*delivery.senders(AlertSettings(webhook=hook), "Väster").popitem())
        courier.post(ALERT)
        first, (path, login, body) = posts.get(timeout=60), posts.get(timeout=60)
        wait_for(lambda: courier.warning is None)
        courier.close()
        server.shutdown()
    assert first == (path, login, body) and (path, login) == ("/hidden", "Bearer hidden")
    assert (
        json.loads(body)["text"] if form == "json" else body
    ) == "Site å is silent.\nOver: Prices are late."
    assert "HTTP 503" in caplog.text and "hidden" not in caplog.text


def test_mail_goes_over_starttls_to_a_server_that_is_trusted_and_knows_the_login(tmp_path):
    authority, mails = new_authority(), []
    (tmp_path / "ca.crt").write_text(authority.certificate)
    (tmp_path / "server.pem").write_text("".join(new_broker(authority, ["127.0.0.1"])))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(tmp_path / "server.pem")

    class Handler:
        async def handle_DATA(self, _server, _session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    def judge(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password == b"right", handled=False)

    port = free_port()
    server = Controller(
        Handler(), "127.0.0.1", port, tls_context=context, authenticator=judge, auth_required=True
    )
    table = {"host": "127.0.0.1", "port": port, "sender": "ems@example.org", "to": ["ann@example.org"]}
    table |= {"username": "ems", "password": "right", "ca_file": tmp_path / "ca.crt"}

    def send(**changes):
        delivery.senders(AlertSettings(email=table | changes), "Väster")["alerts.email"](ALERT)

    server.start()
    try:
        send()
        for changes, reason in (
            ({"password": "wrong"}, "refused the login"),
            ({"ca_file": None}, "certificate"),
        ):
            with pytest.raises(RunError, match=reason):
                send(**changes)
    finally:
        server.stop()
    (mail,) = mails
    assert mail["Subject"] == "airobe Väster: 1 alert began, 1 alert ended"
    assert mail.get_content().splitlines() == ALERT.text.splitlines()


def test_a_password_is_never_sent_in_the_clear():
    table = {
        "host": "mail.example.org",
        "sender": "a@example.org",
        "to": ["b@example.org"],
        "security": "none",
    }
    with pytest.raises(ValidationError, match="in the clear"):
        AlertSettings(email=table | {"username": "a", "password": "b"})
