"""The operator's later jobs: new secrets, backup, restore, upgrade and a standby."""

import io
import re
import shutil
import sqlite3
import tarfile
import time
from contextlib import closing

import httpx
import pytest

from airobe_coordinator.config import STATE_FILE
from airobe_coordinator.dashboard.links import LinkWatch
from airobe_coordinator.deployment.backup import back_up, restore
from airobe_coordinator.deployment.changes import apply
from airobe_coordinator.deployment.rotation import rotate
from airobe_coordinator.deployment.upgrade import upgrade
from airobe_core import messages as m
from airobe_core.daemon import sole_use
from airobe_core.database import Database
from airobe_core.errors import InputError, RunError
from airobe_core.probe import LoginRefused, visit
from airobe_testbed.processes import free_port, stop
from support.deployment import Deployment, changed, contents, daemon
from support.programs import run, wait_for

A, B, COORDINATOR = "sites/a/agent.toml", "sites/b/agent.toml", "coordinator/coordinator.toml"


@pytest.fixture
def town(tmp_path):
    with Deployment(tmp_path / "town", ["a", "b"]) as deployment:
        yield deployment


@pytest.fixture
def root(tmp_path):
    apply(tmp_path / "town", ["a", "b"], [], {})
    return tmp_path / "town"


def is_admitted(login):
    try:
        with visit(login, []):
            return True
    except LoginRefused:
        return False


def state(root):
    return closing(Database(root / "coordinator/state" / STATE_FILE))


def test_a_new_password_shuts_out_the_old_and_touches_nothing_else(town):
    (town.root / "sites/a/state/agent.sqlite").write_text("its history")
    old, before = town.login(A), contents(town.root)
    a, b = town.connect(A), town.connect(B)
    result = run("airobe", "rotate", town.root, "--sites", "a")
    assert result.returncode == 0 and town.login(A).password.get_secret_value() not in result.stdout
    expected = {"sites/a/password", "sites/a/view-password", "sites/a/home-password", "mosquitto/passwords"}
    assert changed(before, contents(town.root)) == expected
    town.reload()
    wait_for(lambda: not a.connected)
    assert not is_admitted(old) and is_admitted(town.login(A))
    assert b.connected and town.log.read_text().count(" as site-b ") == 1


def test_a_new_password_for_a_folder_that_has_moved_brings_no_placeholder_back(root):
    shutil.rmtree(root / "sites/a")
    assert "handover" in rotate(root, [], ["a"])[0]
    hashes = (root / "mosquitto/passwords").read_text()
    apply(root, [], [], {})
    assert not (root / "sites/a").exists() and (root / "mosquitto/passwords").read_text() == hashes
    assert contents(root / "handover/a").keys() == {"password", "view-password", "home-password"}


def test_an_upgrade_adds_logins_and_links_even_for_a_folder_that_has_moved(root):
    passwords = root / "mosquitto/passwords"
    lines = passwords.read_text().splitlines(keepends=True)
    passwords.write_text("".join(line for line in lines if "@home:" not in line and "operator:" not in line))
    for name in ("coordinator/links.json", "admin/operator-password"):
        (root / name).unlink()
    shutil.rmtree(root / "sites/a")
    assert run("airobe", "upgrade", root).returncode == 0
    assert not (root / "sites/a").exists()
    assert contents(root / "handover/a").keys() == {"home-password", "member-link"}
    assert "site-a@home:" in passwords.read_text() and "operator:" in passwords.read_text()


def test_a_members_link_keeps_its_key_until_it_is_replaced_or_the_site_is_revoked(root):
    links = LinkWatch(root / "coordinator/links.json")

    def link():
        url, _, key = (root / "sites/a/member-link").read_text().strip().partition("#")
        return url, key.encode()

    first = link()[1]
    assert first not in (root / "coordinator/links.json").read_bytes()
    apply(root, ["c"], [], {"page_url": "https://ems.example/energy/"})
    assert link() == ("https://ems.example/energy/member/", first) and links.site_of(first) == "a"
    result = run("airobe", "rotate", root, "--links", "a")
    second = link()[1]
    assert second.decode() not in result.stdout
    assert (links.site_of(first), links.site_of(second)) == (None, "a")
    apply(root, [], ["a"], {})
    assert links.site_of(second) is None


def test_the_servers_secrets_are_replaced_and_the_sites_need_nothing_new(town):
    old, before = town.login(COORDINATOR), contents(town.root)
    rotate(town.root, ["server"], [])
    secrets = {name for name in before if re.search("(password|token)$", name) and "sites/" not in name}
    broker = {f"mosquitto/{name}" for name in ("passwords", "broker.key", "broker.crt", "mosquitto_sub")}
    assert changed(before, contents(town.root)) == secrets | broker
    town.reload()
    assert not is_admitted(old)
    assert all(is_admitted(town.login(config)) for config in (COORDINATOR, "status/status.toml", A))
    assert is_admitted(town.login(COORDINATOR, username="coordinator@standby"))


def test_a_new_authority_ends_the_trust_in_the_old(town, tmp_path):
    old = shutil.copy(town.root / "admin/ca.crt", tmp_path)
    rotate(town.root, ["ca"], [])
    town.reload()
    assert is_admitted(town.login(A)) and is_admitted(town.login(COORDINATOR))
    with pytest.raises(RunError, match="certificate was refused"):
        is_admitted(town.login(A, ca_file=old))


@pytest.mark.parametrize(
    ("secrets", "sites", "mend"),
    [(["a"], [], "--sites ID"), (["status"], ["c"], "no site 'c'"), (["server"], ["a"], r"ca\.key")],
)
def test_a_rotation_that_is_refused_changes_nothing(root, secrets, sites, mend):
    (root / "admin/ca.key").unlink()
    before = contents(root)
    with pytest.raises(InputError, match=mend):
        rotate(root, secrets, sites)
    assert contents(root) == before


def test_a_backup_of_a_database_in_use_restores_whole_to_a_new_folder(root, tmp_path):
    file, new = tmp_path / "backup.tar.gz", tmp_path / "new/town"
    with state(root) as database:
        database.put("fact", b"only in the write-ahead log")
        assert run("airobe", "backup", root, file, umask=0).returncode == 0
    assert not file.stat().st_mode & 0o077
    assert run("airobe", "restore", new, file, umask=0).returncode == 0
    assert [path for path in new.rglob("*") if path.stat().st_mode & 0o077] == []
    differing = changed(contents(root), contents(new)) - {f"coordinator/state/{STATE_FILE}"}
    assert differing == {".env", "coordinator/state/lock"} and str(new) in (new / ".env").read_text()
    assert {path.stat().st_uid for path in (new / "coordinator").rglob("*")} == {
        (root / "coordinator").stat().st_uid
    }
    with state(new) as database:
        assert database.get("fact") == b"only in the write-ahead log"


@pytest.mark.parametrize("named", [".", COORDINATOR])
def test_a_restore_keeps_revocations_and_the_newer_state_and_waits_for_the_coordinator(root, tmp_path, named):
    with state(root) as database:
        database.put("fact", b"old")
        back_up(root / named, file := tmp_path / "backup.tar.gz")
        database.put("fact", b"new")
    (prices := root / "coordinator/state/feeds/prices.json").parent.mkdir()
    prices.write_text("newer than the backup")
    apply(root, [], ["a"], {})
    with sole_use(root / "coordinator/state"), pytest.raises(RunError, match="stop the coordinator"):
        restore(file, root / named)
    before = contents(root)
    aside = restore(file, root / named).set_aside
    assert all(name.startswith("coordinator/state/") for name in changed(before, contents(root)))
    with state(root) as database, closing(Database(aside / STATE_FILE)) as newer:
        assert (database.get("fact"), newer.get("fact")) == (b"old", b"new")
    assert prices.read_text() == "newer than the backup"


def test_what_is_not_a_whole_backup_of_this_community_changes_nothing(root, tmp_path):
    back_up(root, good := tmp_path / "good")
    apply(tmp_path / "other", ["a"], [], {"community": "oak"})
    back_up(tmp_path / "other", tmp_path / "oak")
    whole = good.read_bytes()
    (tmp_path / "cut").write_bytes(whole[:-4])
    (tmp_path / "flipped").write_bytes(whole[:900] + bytes([whole[900] ^ 1]) + whole[901:])
    (tmp_path / "text").write_text("hello")
    for name, entry in (("escape", "state/../../escaped"), ("newer", "backup.json")):
        with tarfile.open(tmp_path / name, "w:gz") as archive:
            info = tarfile.TarInfo(entry)
            info.size = 13
            archive.addfile(info, io.BytesIO(b'{"format": 2}'))
    before = contents(tmp_path)
    for name in ("oak", "cut", "flipped", "text", "escape", "newer", "missing"):
        with pytest.raises(InputError, match=f"/{name}: "):
            restore(tmp_path / name, root)
    with pytest.raises(InputError, match="it exists"):
        back_up(root, good)
    assert contents(tmp_path) == before


def test_an_upgrade_backs_up_adds_accounts_and_keeps_every_password_and_edit(root):
    # As the first release wrote it: no standby, no list of revoked sites and no ratings.
    for name, part in (
        ("mosquitto/passwords", "coordinator@standby.*\n"),
        (COORDINATOR, r"\[site_d[^#]*#.*\n.*"),
    ):
        (root / name).write_text(re.sub(part, "", (root / name).read_text()))
    (root / "coordinator/revoked.json").unlink()
    with state(root) as database:
        database.put("fact", b"kept")
    before = contents(root)
    done = upgrade(root)
    added = {"mosquitto/passwords", "coordinator/revoked.json", str(done.backup_file.relative_to(root))}
    assert changed(before, after := contents(root)) == added
    assert after["mosquitto/passwords"].startswith(before["mosquitto/passwords"] + b"coordinator@standby:")
    assert done.unrated == [root / COORDINATOR]
    with closing(sqlite3.connect(root / "coordinator/state" / STATE_FILE)) as connection:
        connection.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match=f"coordinator/state/{STATE_FILE}: format 99"):
        upgrade(root)


def test_a_standby_leads_until_the_restored_coordinator_is_back_and_has_every_sample(town, tmp_path):
    def configure(folder):
        config, port = folder / "coordinator.toml", free_port()
        config.write_text(config.read_text().replace("port = 8050", f"port = {port}"))

        def readiness():
            try:
                return httpx.get(f"http://127.0.0.1:{port}/readyz", trust_env=False).text
            except httpx.TransportError:
                return ""

        return config, readiness

    def hear(packet):
        message = town.topics.decode(packet).message
        if isinstance(message, m.Telemetry):
            sent.extend(sample.time for sample in message.samples)
        else:
            confirmed.append(message.last)

    def wait_for_a_sample():
        now_s = time.time()
        wait_for(lambda: watcher.poll(0.02, hear) and confirmed and confirmed[-1] > now_s)
        return confirmed[-1]

    standby, standby_says = configure(shutil.copytree(town.root / "coordinator", tmp_path / "elsewhere"))
    main, main_says = configure(town.root / "coordinator")
    agent, backup = town.root / A, tmp_path / "backup.tar.gz"
    quick = 'reading_seconds = 1\ntelemetry_seconds = 1\nforecast = { method = "none" }\n'
    agent.write_text(quick + agent.read_text())
    main.write_text(main.read_text() + "[control]\nforecast_deadline_seconds = 0\n")
    sent, confirmed = [], []
    watcher = town.connect(
        "status/status.toml", [town.topics.topic(m.Telemetry), town.topics.topic(m.Receipt)]
    )
    with daemon("airobe-agent", agent), daemon("airobe-coordinator", standby, "--standby"):
        with daemon("airobe-coordinator", main) as process:
            wait_for(lambda: '"ready"' in main_says() and "stands by" in standby_says())
            wait_for_a_sample()
            back_up(town.root, backup)
            lost = wait_for_a_sample()
            process.kill()
        missed = wait_for_a_sample()
        restore(backup, town.root)
        del sent[:]
        with daemon("airobe-coordinator", main):
            wait_for(lambda: watcher.poll(0.02, hear) and {lost, missed} <= set(sent))
            wait_for(lambda: "stands by" in standby_says())
            assert town.log.read_text().count(" as coordinator@standby ") == 1
            stop(town.broker)
            wait_for(lambda: "broker" in main_says())
