"""Run by Home Assistant's own Python: its core, WebSocket API, recorder and helpers, on loopback only.

Arguments: a folder, a port, and its helpers as JSON. It prints a token, and then answers each line on stdin.
"""

import asyncio
import json
import sys
from datetime import UTC, datetime, timedelta

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.components.network import util
from homeassistant.components.recorder import get_instance, statistics
from homeassistant.helpers import recorder
from homeassistant.setup import async_setup_component


async def start(folder, port, helpers):
    util.async_get_source_ip = lambda _target: "127.0.0.1"  # it would look for a route to the internet
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    await hass.config.async_set_time_zone("Europe/Stockholm")
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    recorder.async_initialize_recorder(hass)
    config = {"http": {"server_host": "127.0.0.1", "server_port": port}, "recorder": {}, **helpers}
    for domain in ("homeassistant", "websocket_api", *config):
        assert await async_setup_component(hass, domain, config), domain
    await hass.async_start()
    await hass.async_block_till_done()
    return hass


async def answer(hass, verb, entity, *arguments):
    if verb == "set":
        hass.states.async_set(entity, *arguments)
    elif verb == "record":
        unit, rows = arguments
        described = {"statistic_id": entity, "source": "recorder", "name": None, "unit_of_measurement": unit}
        means = [{"start": datetime.fromtimestamp(time_s, UTC), "mean": mean} for time_s, mean in rows]
        statistics.async_import_statistics(hass, described | {"has_mean": True, "has_sum": False}, means)
        await hass.async_add_executor_job(get_instance(hass).block_till_done)
    elif verb == "mqtt":  # as its user would, in the integration's dialogue
        flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        await hass.config_entries.flow.async_configure(
            flow["flow_id"], {"broker": entity, "port": arguments[0]}
        )
        return None
    elif verb == "call":
        await hass.services.async_call(*arguments[0].split("."), {"entity_id": entity} | arguments[1], True)
    return (state := hass.states.get(entity)) and state.state


async def main(folder, port, helpers):
    hass = await start(folder, int(port), json.loads(helpers))
    user = await hass.auth.async_create_user("airobe", group_ids=["system-users"])
    refresh = await hass.auth.async_create_refresh_token(
        user,
        client_name="airobe",
        token_type="long_lived_access_token",
        access_token_expiration=timedelta(days=1),
    )
    print(json.dumps(hass.auth.async_create_access_token(refresh)), flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        print(json.dumps(await answer(hass, *json.loads(line))), flush=True)
    await hass.async_stop(force=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
