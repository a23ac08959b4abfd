"""Opening devices from the TOML that a user would write."""

import time
import tomllib
from dataclasses import replace

import pytest

from airobe_agent.config import AgentConfig
from airobe_agent.devices.factory import open_devices
from airobe_agent.devices.interface import SiteRatings
from airobe_agent.devices.settings import DeviceSettings
from airobe_core.battery import ChargedBattery
from airobe_core.link import BrokerSettings
from support.programs import wait_for

BATTERY = ChargedBattery(capacity_kwh=10, max_charge_kw=5, max_discharge_kw=5)
HOME = SiteRatings("home", "Europe/Stockholm", BATTERY, pv_peak_kw=8, curtailable=True)
BARE = {"battery": None, "pv_peak_kw": None, "curtailable": False}


def settings_of(toml):
    return DeviceSettings.model_validate(tomllib.loads(toml)["devices"], extra="forbid")


def config_of(toml, **more):
    """An agent's configuration from its keys and tables, but for those that every agent needs."""
    content = {"community": "village", "site": "home", "timezone": "UTC"} | tomllib.loads(toml) | more
    return AgentConfig.model_validate(content, extra="forbid")


def read_until(site, condition):
    """The first measurement that meets the condition."""
    return wait_for(lambda: condition(measurement := site.read(time.time())) and measurement, 30)


def warned(measurement, text):
    return any(text in warning for warning in measurement.warnings)


@pytest.fixture
def open_site(tmp_path):
    """Sites that wait for every answer, so that tests do not depend on speed."""
    sites = []

    def opened(toml, broker=None, **ratings):
        site = open_devices(settings_of(toml), replace(HOME, **ratings), broker or BrokerSettings(), tmp_path)
        site.patience_s = 30
        sites.append(site)
        return site

    yield opened
    for site in sites:
        site.close()


@pytest.fixture
def open_agents_site(tmp_path):
    """The same from an agent's whole configuration, with its steered loads."""
    sites = []

    def opened(toml, broker=None):
        config = config_of(toml)
        site = open_devices(config.devices, config.ratings, broker or config.broker, tmp_path, config.loads)
        site.patience_s = 30
        if site.loads:
            site.loads.patience_s = 30
        sites.append(site)
        return site

    yield opened
    for site in sites:
        site.close()
