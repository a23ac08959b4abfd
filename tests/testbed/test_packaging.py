"""Compose, the Dockerfiles and the units, as far as they can be tried without Docker or systemd running."""

import contextlib
import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from airobe_coordinator.deployment.changes import apply
from airobe_coordinator.deployment.manifest import SIMULATED_SITES
from airobe_testbed.processes import free_port, spawn, stop, wait_for_port
from support.influx import Version2
from support.programs import need, run, script, wait_for

REPOSITORY = Path(__file__).parents[2]
UNITS = ["agents/airobe-agent", "coordinator/airobe-coordinator", "mosquitto/airobe-mosquitto"]


def compose(*arguments):
    command = [need("docker-compose"), "-f", REPOSITORY / "docker-compose.yml", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def services(tmp_path):
    """The services as Compose resolves them for a new deployment."""
    apply(tmp_path / "our town", list(SIMULATED_SITES), [], {})
    arguments = ["--env-file", tmp_path / "our town/.env", "--profile", "simulated", "config"]
    checked = compose(*arguments, "-q")
    assert checked.returncode == 0, checked.stderr
    return yaml.safe_load(compose(*arguments).stdout)["services"]


def instruction(service, word):
    """The last use of an instruction in the service's Dockerfile."""
    text = Path(service["build"]["context"], service["build"]["dockerfile"]).read_text()
    return re.findall(rf"(?m)^{word} (.*)$", text)[-1]


def mounts(service):
    """Host paths by container path."""
    volumes = service["volumes"]
    pairs = [v.split(":")[:2] if isinstance(v, str) else (v["source"], v["target"]) for v in volumes]
    return {target: source for source, target in pairs}


def test_services_are_pinned_checked_unprivileged_and_on_loopback(services):
    assert services.keys() == {"mosquitto", "influxdb", "coordinator", *SIMULATED_SITES}
    for name, service in services.items():
        assert re.search(r":\d+\.\d+\.\d+", service.get("image") or instruction(service, "FROM"))
        assert service["healthcheck"]["test"][0] == "CMD"
        assert all("127.0.0.1" in str(port) for port in service.get("ports", []))
        assert service.get("profiles") == (["simulated"] if name in SIMULATED_SITES else None)
        if "build" in service:
            assert instruction(service, "USER") == "10001:10001"
        if name != "influxdb":  # its image drops root by itself, and it keeps named volumes
            for source in map(Path, mounts(service).values()):
                owner = f"{source.stat().st_uid}:{source.stat().st_gid}"
                assert source.is_relative_to(REPOSITORY) or owner == service["user"]
            assert not service["user"].startswith("0:")


def test_compose_has_no_password_to_fall_back_on(tmp_path):
    (tmp_path / "empty.env").touch()
    refused = compose("--env-file", tmp_path / "empty.env", "config", "-q")
    assert refused.returncode != 0
    assert "airobe init" in refused.stderr


@pytest.mark.parametrize("image", ["agents", "coordinator"])
def test_the_build_context_holds_what_the_image_installs(image):
    allowed = re.findall(r"(?m)^!(.*)$", (REPOSITORY / ".dockerignore").read_text())
    dockerfile = (REPOSITORY / image / "Dockerfile").read_text()
    copied = [name for line in re.findall(r"(?m)^COPY (.*) \S+$", dockerfile) for name in line.split()]
    packages = [str(path.relative_to(REPOSITORY)) for path in REPOSITORY.glob("[!.]*/airobe_*/")]
    assert {*copied, *packages} - {"."} <= set(allowed)
    assert [name for name in allowed if not (REPOSITORY / name).exists()] == []


class Host:
    """Runs containers' commands as plain processes. Only paths, host names and ports are translated."""

    def __init__(self, folder, addresses, stack):
        self.folder, self.addresses, self.stack = folder, addresses, stack

    def translate(self, text, service):
        table = self.addresses | mounts(service)
        pattern = "|".join(re.escape(key) for key in sorted(table, key=len, reverse=True))
        return re.sub(rf"(?:{pattern})\b", lambda match: table[match[0]], text)

    def command(self, service, words):
        ours = words[0].startswith("airobe") or words[0] == "python"
        program = script(words[0]) if ours else need(words[0])
        settings = [f"{key}={value}" for key, value in service.get("environment", {}).items()]
        return ["env", *(self.translate(word, service) for word in [*settings, program, *words[1:]])]

    def start(self, name, service):
        words = service.get("command") or json.loads(instruction(service, "CMD"))
        if "build" in service:
            words = json.loads(instruction(service, "ENTRYPOINT")) + words
        *command, original = self.command(service, words)
        folder = Path(self.translate(service.get("working_dir", str(Path(original).parent)), service))
        config = folder / Path(original).name
        config.write_text(self.translate(Path(original).read_text(), service))
        with contextlib.chdir(folder):
            process = spawn([*command, str(config)], self.folder / f"{name}.log")
        self.stack.callback(lambda: print(name, (self.folder / f"{name}.log").read_text()))
        self.stack.callback(stop, process)
        return process

    def is_healthy(self, service):
        command = self.command(service, service["healthcheck"]["test"][1:])
        return subprocess.run(command, timeout=120).returncode == 0


def test_the_containers_commands_run_a_community_as_plain_processes(services, influx, tmp_path):
    broker_port, dashboard_port = free_port(), free_port()
    setup = services["influxdb"]["environment"]
    login = [setup[f"DOCKER_INFLUXDB_INIT_{key}"] for key in ("ADMIN_TOKEN", "ORG", "BUCKET")]
    with Version2(influx, *login) as shim, contextlib.ExitStack() as stack:
        addresses = {"//mosquitto:": "//localhost:", "0.0.0.0": "127.0.0.1", "http://influxdb:8086": shim.url}
        host = Host(tmp_path, addresses | {"8883": str(broker_port), "8050": str(dashboard_port)}, stack)
        assert not host.is_healthy(services["mosquitto"])
        assert not host.is_healthy(services["coordinator"])
        wait_for_port(broker_port, host.start("mosquitto", services["mosquitto"]), tmp_path / "mosquitto.log")
        assert host.is_healthy(services["mosquitto"])
        coordinator = host.start("coordinator", services["coordinator"])
        wait_for_port(dashboard_port, coordinator, tmp_path / "coordinator.log", 120)
        agent = host.start("simulated-1", services["simulated-1"])

        wait_for(lambda: influx.query("SELECT * FROM /.*/ WHERE site = 'simulated-1' LIMIT 1"), 180)
        status_file = tmp_path / "our town/status/status.toml"
        status_file.write_text(status_file.read_text().replace("8883", str(broker_port)))

        def setpoint_kw():
            (site,) = json.loads(run("airobe", "status", status_file, "--json").stdout)["sites"]
            return site["setpoint_kw"]

        wait_for(lambda: setpoint_kw() is not None, 180)
        assert host.is_healthy(services["coordinator"])
        assert host.is_healthy(services["simulated-1"])
    assert (coordinator.returncode, agent.returncode) == (0, 0)


@pytest.mark.parametrize("unit", UNITS)
def test_units_are_valid_and_hardened(unit, tmp_path):
    analyze = need("systemd-analyze")
    text = (REPOSITORY / f"{unit}.service").read_text()
    installed = tmp_path / f"{Path(unit).name}.service"
    text = text.replace("/opt/airobe/.venv/bin", str(Path(script("airobe")).parent))
    installed.write_text(text.replace("/usr/sbin/mosquitto", need("mosquitto")))
    verified = subprocess.run([analyze, "verify", installed], capture_output=True, text=True)
    assert verified.returncode == 0, verified.stderr
    assert installed.name not in verified.stderr  # a misspelt key is only a warning
    exposure = [analyze, "security", "--offline=true", "--threshold=20", installed]
    assert subprocess.run(exposure, capture_output=True).returncode == 0

    apply(tmp_path / "town", ["a"], [], {})
    places = {"airobe": tmp_path / "town", "airobe-site": tmp_path / "town/sites/a"}
    paths = re.findall(r"/srv/([\w-]+)/(\S+)", text)
    assert paths
    assert all((places[top] / rest).exists() for top, rest in paths)
