"""A real InfluxDB 1 on loopback, and a shim that puts version 2's write API and its errors in front of it."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
import urllib3

from airobe_testbed.processes import LOOPBACK, free_port, spawn, stop, wait_for_port
from support.programs import need

CONFIG = """\
reporting-enabled = false
reporting-disabled = true
bind-address = "{host}:{rpc_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "{host}:{port}"
log-enabled = false
auth-enabled = {auth}
"""


class Influx:
    def __init__(self, folder, auth=False):
        self.port = free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self._folder = folder
        self._auth = auth
        self._process = None

    def start(self):
        self._folder.mkdir(parents=True, exist_ok=True)
        config, log = self._folder / "influxdb.conf", self._folder / "influxd.log"
        values = {"host": LOOPBACK, "port": self.port, "rpc_port": free_port(), "folder": self._folder}
        config.write_text(CONFIG.format(auth=json.dumps(self._auth), **values))
        self._process = spawn([need("influxd"), "run", "-config", str(config)], log)
        wait_for_port(self.port, self._process, log)

    def stop(self, kill=False):
        if self._process:
            stop(self._process, kill)
            self._process = None

    def query(self, q, db="airobe", **login):
        """The rows of an InfluxQL query as dicts, tags included; `time` is in epoch seconds."""
        parameters = urlencode({"q": q, "db": db, "epoch": "s", **login})
        (result,) = urllib3.request("POST", f"{self.url}/query?{parameters}", timeout=60).json()["results"]
        if "database not found" in result.get("error", ""):
            return []
        assert "error" not in result, result
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(kill=True)


class Version2(ThreadingHTTPServer):
    """Answers as the manual of version 2 says. `answers` holds (status, headers, body) to give first."""

    def __init__(self, influx, token="secret-token", org="airobe", bucket="airobe"):
        super().__init__((LOOPBACK, 0), _Write)
        self.url = f"http://{LOOPBACK}:{self.server_port}"
        self.influx, self.token, self.org, self.bucket = influx, token, org, bucket
        self.answers = []
        self.bodies = []
        self.max_bytes = 25_000_000
        self.responsive = threading.Event()
        self.responsive.set()
        influx.query(f'CREATE DATABASE "{bucket}"')

    def answer(self, target, headers, body):
        self.bodies.append(body)
        self.responsive.wait()
        url = urlsplit(target)
        query = dict(parse_qsl(url.query))
        if self.answers:
            return self.answers.pop(0)
        if headers["Authorization"] != f"Token {self.token}":
            return failure(401, "unauthorized access")
        if (url.path, query.get("org"), query.get("bucket")) != ("/api/v2/write", self.org, self.bucket):
            return failure(404, "bucket not found")
        if len(body) > self.max_bytes:
            return failure(413, "request too large")
        if b"malformed" in body:  # version 1 would keep the other lines; version 2 keeps none
            return failure(400, "unable to parse 'malformed': missing fields")
        parameters = urlencode({"db": self.bucket, "precision": query.get("precision", "ns")})
        response = urllib3.request("POST", f"{self.influx.url}/write?{parameters}", body=body, timeout=60)
        if response.status == 204:
            return 204, {}, b""
        place = f"for database: {self.bucket} for retention policy: autogen"  # as from 2.7.12 on
        return failure(422, f"failure writing points to database: {response.json()['error']} {place}")

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.responsive.set()
        self.shutdown()
        self.server_close()


def failure(status, message, headers=None):
    return status, headers or {}, json.dumps({"code": "error", "message": message}).encode()


class _Write(BaseHTTPRequestHandler):
    def do_POST(self):
        request = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, body = self.server.answer(self.path, self.headers, request)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def influx(tmp_path):
    """A real, open, empty InfluxDB 1."""
    with Influx(tmp_path / "influx") as server:
        yield server


@pytest.fixture
def influx2(influx):
    with Version2(influx) as shim:
        yield shim
