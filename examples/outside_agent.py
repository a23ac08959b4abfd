"""An agent in a page, with only paho. It plays one site of `airobe simulate --external SITE`.

python outside_agent.py HOST PORT COMMUNITY SITE SLOT_MINUTES CAPACITY_KWH POWER_KW
"""

import json
import sys
from datetime import datetime
from urllib.parse import quote

import paho.mqtt.client as mqtt

host, port, community, site = sys.argv[1:5]
minutes, capacity_kwh, power_kw = int(sys.argv[5]), float(sys.argv[6]), float(sys.argv[7])
root, name = f"airobe/v1/{quote(community, safe='')}", quote(site, safe="")
meter = {}  # the testbed's latest: time, load_kw, pv_kw, energy_kwh


def send(leaf, message, retain=False):
    client.publish(f"{root}/sites/{name}/{leaf}", json.dumps(message), qos=1, retain=retain)


def on_connect(*_):
    client.subscribe([(f"{root}/sites/{name}/setpoints", 1), (f"{root}/testbed/sites/{name}/meter", 1)])
    battery = {"capacity_kwh": capacity_kwh, "max_charge_kw": power_kw, "max_discharge_kw": power_kw}
    send("description", {"slot_minutes": minutes, "battery": battery}, retain=True)
    send("status", {"state": "online"}, retain=True)


def on_message(_client, _data, packet):
    message = json.loads(packet.payload or "{}")
    if packet.topic.endswith("/meter"):
        meter.update(message)
        now = {"time": meter["time"], "slot_minutes": minutes}
        band = {key: [meter["load_kw"] * share] for key, share in (("low", 0.5), ("mid", 1), ("high", 2))}
        send("forecast", {**now, "start": meter["time"], "load_kw": band}, retain=True)
        send("reading", {**meter, "battery_kw": 0})
    elif message and meter:
        now, start, expires = map(
            datetime.fromisoformat, (meter["time"], message["start"], message["expires"])
        )
        valid = start <= now < expires
        asked_kw = message["battery_kw"][int((now - start).total_seconds()) // (minutes * 60)] if valid else 0
        lowest_kw = max(-power_kw, -meter["energy_kwh"] * 60 / minutes)
        highest_kw = min(power_kw, (capacity_kwh - meter["energy_kwh"]) * 60 / minutes)
        battery_kw = min(max(asked_kw, lowest_kw), highest_kw)  # the agent has the last word
        send("ack", {"time": meter["time"], "sequence": message["sequence"], "accepted": valid})
        send("reading", {**meter, "battery_kw": battery_kw})
        send(
            "telemetry",
            {"samples": [{**meter, "seconds": minutes * 60, "battery_kw": battery_kw, "energy_kwh": None}]},
        )


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect, client.on_message = on_connect, on_message
client.will_set(f"{root}/sites/{name}/status", json.dumps({"state": "offline"}), qos=1, retain=True)
client.connect(host, int(port))
client.loop_forever()
