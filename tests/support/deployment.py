"""Deployments from `airobe init`, on a real Mosquitto."""

import contextlib
import signal
import tomllib

from airobe_coordinator.deployment.changes import apply
from airobe_core.link import BrokerSettings, Link
from airobe_core.topics import Topics
from airobe_testbed.processes import free_port, spawn, stop, wait_for_port
from support.programs import need, script, wait_for


class Deployment:
    def __init__(self, root, sites, **settings):
        self.root, self.port = root, free_port()
        self.manifest = apply(root, sites, [], {"port": self.port, **settings}).after
        self.topics = Topics(self.manifest.community)
        self.log = root.parent / "broker.log"
        self.stack = contextlib.ExitStack()

    def start_broker(self):
        with contextlib.chdir(self.root / "mosquitto"):
            self.broker = spawn([need("mosquitto"), "-c", "mosquitto.conf"], self.log)
        self.stack.callback(stop, self.broker)
        wait_for_port(self.port, self.broker, self.log)

    def reload(self):
        before = self.log.read_text().count("Reloading config")
        self.broker.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log.read_text().count("Reloading config") > before)

    def login(self, config, **changes):
        """The [broker] table of one of the deployment's files."""
        path = self.root / config
        table = tomllib.loads(path.read_text())["broker"] | changes
        return BrokerSettings.model_validate(table, context={"folder": path.parent})

    def connect(self, config, subscriptions=(), client_id=None, will=None, **changes):
        login = self.login(config, **changes)
        link = self.stack.enter_context(Link(login, client_id or login.username, subscriptions, will))
        assert link.wait_connected(30), link.problem
        return link

    def __enter__(self):
        self.start_broker()
        return self

    def __exit__(self, *_):
        self.stack.close()


def contents(root):
    return {str(path.relative_to(root)): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def changed(before, after):
    return {name for name in before | after if before.get(name) != after.get(name)}


def heard_until(link, last_topic):
    """What a link receives, up to and including a packet on this topic."""
    packets = []
    wait_for(lambda: link.poll(0.02, packets.append) >= 0 and any(p.topic == last_topic for p in packets))
    return packets


@contextlib.contextmanager
def daemon(name, config, *options):
    """`NAME run CONFIG` as a process, with its log beside the file. The log is shown if a test fails."""
    log = config.with_suffix(".log")
    process = spawn([script(name), "run", str(config), *options], log)
    try:
        yield process
    finally:
        stop(process)
        print(f"--- {name}\n{log.read_text()}")
