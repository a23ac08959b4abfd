from airobe_core.link import Link
from airobe_core.topics import Packet
from airobe_testbed.processes import free_port
from support.programs import run

HEAD = 'community = "home"\ntimezone = "UTC"\n'
TARIFF = '[prices]\nsource = "time-of-use"\nimport_price = 0.25\nexport_price = 0.05\n'


def check(tmp_path, text):
    (tmp_path / "coordinator.toml").write_text(HEAD + text)
    result = run("airobe-coordinator", "check", tmp_path / "coordinator.toml")
    assert "Traceback" not in result.stderr
    return result, [line for line in result.stdout.splitlines() if line.startswith("  FAIL")]


def test_a_sound_setup_passes_shows_the_price_and_leaves_no_state(tmp_path, mosquitto, influx):
    services = f'[influx]\nurl = "{influx.url}"\nversion = 1\n[dashboard]\nport = {free_port()}\n'
    result, failures = check(tmp_path, f'[broker]\nurl = "{mosquitto.settings.url}"\n{TARIFF}{services}')
    assert (result.returncode, failures) == (0, [])
    assert "import 0.25, export 0.05 EUR/kWh" in result.stdout
    assert "made a test plan" in result.stdout
    assert len(influx.query('SELECT * FROM "check"')) == 1
    assert not (tmp_path / "state").exists()


def test_every_fault_is_reported_in_one_go(tmp_path):
    (tmp_path / "state").touch()
    broker = f'[broker]\nurl = "mqtt://127.0.0.1:{free_port()}"\n'
    influx = f'[influx]\nurl = "http://127.0.0.1:{free_port()}"\n'
    result, failures = check(tmp_path, f'{broker}{influx}[prices]\nsource = "file"\npath = "absent.csv"\n')
    assert result.returncode == 1
    for failure, word in zip(failures, ["state_dir", "broker runs", "absent.csv", "InfluxDB"], strict=True):
        assert word in failure


def test_a_price_topic_must_have_something_on_it(tmp_path, mosquitto):
    config = f'[broker]\nurl = "{mosquitto.settings.url}"\n[prices]\nsource = "mqtt"\ntopic = "prices"\n'
    (failure,) = check(tmp_path, config)[1]
    assert "nothing arrives on prices" in failure
    with Link(mosquitto.settings, "publisher") as link:
        assert link.wait_connected(30)
        link.publish(Packet("prices", b"time,import_price,export_price\n", retain=True))
    assert "a message is waiting on prices" in check(tmp_path, config)[0].stdout


def test_a_tariff_in_cents_is_a_warning(tmp_path, mosquitto):
    result, _ = check(tmp_path, f'[broker]\nurl = "{mosquitto.settings.url}"\n{TARIFF.replace("0.25", "25")}')
    assert result.returncode == 0 and "WARN  prices: import_price = 25 looks like cents" in result.stdout
