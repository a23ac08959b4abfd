import pytest

from airobe_testbed.broker import LocalBroker
from support.programs import need


@pytest.fixture
def mosquitto(tmp_path):
    """A real, open Mosquitto on loopback."""
    need("mosquitto")
    with LocalBroker(tmp_path / "broker") as broker:
        yield broker
