import os
import socket
import ssl
import tomllib

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from airobe_coordinator.deployment.changes import apply
from airobe_coordinator.deployment.folder import Folder
from airobe_coordinator.deployment.manifest import site_folder
from airobe_core.errors import InputError
from airobe_testbed.processes import free_port
from support.deployment import Deployment, changed, contents
from support.programs import run


def test_everything_is_private_and_no_secret_is_printed_or_repeated(tmp_path):
    result = run("airobe", "init", tmp_path / "one", "--sites", "a", "b,c", "--sites", "d", umask=0)
    assert result.returncode == 0
    assert {path.name for path in (tmp_path / "one/sites").iterdir()} == set("abcd")
    assert [path for path in (tmp_path / "one").rglob("*") if path.stat().st_mode & 0o077] == []
    assert not (tmp_path / "one").stat().st_mode & 0o022

    apply(tmp_path / "two", ["a"], [], {})
    files = [*tmp_path.rglob("*password"), *tmp_path.rglob("*token")]
    secrets = [path.read_text().strip() for path in files]
    secrets += [
        line.split("=")[1] for p in tmp_path.rglob(".env") for line in p.read_text().splitlines()[-2:]
    ]
    assert len(set(secrets)) == len(secrets) > 20
    public = result.stdout + result.stderr + (tmp_path / "one/mosquitto/passwords").read_text()
    assert all(len(secret) >= 32 and secret not in public for secret in secrets)


def test_the_broker_listens_on_loopback_until_a_host_is_named(tmp_path):
    apply(tmp_path, ["a"], [], {})
    before = contents(tmp_path)
    assert b"listener 8883 127.0.0.1" in before["mosquitto/mosquitto.conf"]
    assert b"BIND=127.0.0.1" in before[".env"]
    apply(tmp_path, ["b"], [], {"hosts": ["EMS.example.org", "192.0.2.1"]})
    after = contents(tmp_path)
    assert b"listener 8883 0.0.0.0" in after["mosquitto/mosquitto.conf"]
    assert after[".env"] == before[".env"].replace(b"BIND=127.0.0.1", b"BIND=0.0.0.0")
    assert b"mqtts://ems.example.org:8883" in after["sites/b/agent.toml"]
    assert after["admin/ca.crt"] == before["admin/ca.crt"]


def test_the_certificate_passes_strict_verification(tmp_path):
    with Deployment(tmp_path / "town", ["a"]) as town:
        context = ssl.create_default_context(cafile=town.root / "sites/a/ca.crt")
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        plain = socket.create_connection(("127.0.0.1", town.port))
        with context.wrap_socket(plain, server_hostname="mosquitto") as secure:
            assert secure.version() in ("TLSv1.2", "TLSv1.3")


def test_a_later_run_keeps_edits_own_accounts_and_moved_files(tmp_path):
    root = tmp_path / "town"
    apply(root, ["a", "b"], [], {})
    for name in ("sites/a/agent.toml", "coordinator/coordinator.toml", "mosquitto/mosquitto.conf", ".env"):
        (root / name).write_text((root / name).read_text() + "# mine\n")
    (root / "mosquitto/passwords").write_text((root / "mosquitto/passwords").read_text() + "meter:$7$x\n")
    (root / "mosquitto/acl.local").write_text("user meter\ntopic write meter/#")
    (root / "sites/b").rename(tmp_path / "on-its-pi")
    (root / "admin/ca.key").rename(tmp_path / "in-the-safe")
    before = contents(root)
    apply(root, ["a", "c"], [], {})
    after = contents(root)
    others = {name for name in changed(before, after) if not name.startswith("sites/c/")}
    assert others == {"deployment.json", "mosquitto/acl", "mosquitto/passwords", "coordinator/links.json"}
    assert after["mosquitto/passwords"].startswith(before["mosquitto/passwords"])
    assert b"user meter\ntopic write meter/#\n" in after["mosquitto/acl"]


def test_revoking_without_a_broker_shuts_out_keeps_the_files_and_says_what_is_left(tmp_path):
    apply(tmp_path, ["a", "ab"], [], {"port": free_port()})
    config = (tmp_path / "sites/a/agent.toml").read_text()
    for _ in range(2):
        result = run("airobe", "init", tmp_path, "--revoke", "a")
        assert (result.returncode, "repeat this command" in result.stdout) == (0, True)
    users = [line.split(":")[0] for line in (tmp_path / "mosquitto/passwords").read_text().splitlines()]
    assert {user.split("@")[0] for user in users if user.startswith("site-")} == {"site-ab"}
    assert [path.read_text() for path in tmp_path.glob("revoked/*/agent.toml")] == [config]


def test_a_run_cut_short_at_any_file_is_finished_by_the_next(tmp_path, monkeypatch):
    apply(tmp_path / "whole", ["a"], [], {})
    expected, write = contents(tmp_path / "whole").keys(), Folder.write
    for allowed in range(len(expected)):
        budget = iter(range(allowed))

        def failing(folder, path, text, budget=budget):
            if next(budget, None) is None:
                raise OSError(28, os.strerror(28))
            write(folder, path, text)

        root = tmp_path / str(allowed)
        with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
            patch.setattr(Folder, "write", failing)
            apply(root, ["a"], [], {})
        apply(root, ["a"], [], {})
        assert contents(root).keys() == expected


@settings(max_examples=25)
@given(site=st.text(st.sampled_from("./\\\"'$%#+: aå😀"), min_size=1, max_size=6))
def test_any_id_stays_text_and_stays_inside_the_folder(tmp_path_factory, site):
    assume(site == site.strip() and site[0] != "+")
    root = tmp_path_factory.mktemp("town")
    apply(root, [site], [], {"community": site})
    (config,) = root.glob("sites/*/agent.toml")
    assert config.parent == root / site_folder(site)
    content = tomllib.loads(config.read_text())
    assert content["site"] == content["community"] == site


@pytest.mark.parametrize(
    ("sites", "options", "mend"),
    [
        ([], {}, "name the sites"),
        (["a\nuser coordinator"], {}, "--sites .*printable"),
        (["Home", "home"], {}, "differ only in case"),
        (["😀" * 30], {}, "too long"),
        (["a"], {"hosts": ["mqtts://ems:8883"]}, "--host .*alone"),
        (["a"], {"hosts": ["0.0.0.0"]}, "by which the sites reach"),
        (["a"], {"timezone": "Mars"}, "--timezone .*Europe/Stockholm"),
        (["a"], {"slot_minutes": 10}, "--slot-minutes .*15, 30 or 60"),
        (["a"], {"port": 0}, "--port"),
        (["a"], {"currency": "euro"}, "--currency .*such as EUR"),
    ],
)
def test_bad_input_names_its_flag_and_writes_nothing(tmp_path, sites, options, mend):
    with pytest.raises(InputError, match=mend):
        apply(tmp_path / "town", sites, [], options)
    assert not (tmp_path / "town").exists()


def test_an_existing_folder_is_never_spoilt(tmp_path):
    apply(tmp_path / "town", ["a"], [], {})
    before = contents(tmp_path)
    with pytest.raises(InputError, match="no site 'b'"):
        apply(tmp_path / "town", [], ["b"], {})
    with pytest.raises(InputError, match="leave out --community"):
        apply(tmp_path / "town", ["b"], [], {"community": "other"})
    result = run("airobe", "init", tmp_path, "--sites", "a")
    assert (result.returncode, "holds other files" in result.stderr) == (2, True)
    assert contents(tmp_path) == before
