"""evcc's side of MQTT, as its source has it: retained values, and setters that apply in their order."""

from airobe_core.link import Link
from airobe_core.topics import Packet

LOADPOINT = "evcc/loadpoints/1"


class Evcc:
    """One loadpoint on three phases with a car, PV and a battery. It sends only what has changed."""

    def __init__(self, broker):
        self.link = Link(broker, "evcc", ["evcc/site/+/set", f"{LOADPOINT}/+/set"]).open()
        assert self.link.wait_connected(30)
        self.settings = {"mode": "pv", "maxCurrent": "16", "batteryMode": "unknown"}
        self.house_w, self.currents_a, self._sent, self._updated = 700, [], {}, 0

    @property
    def current_a(self):
        return {"now": float(self.settings["maxCurrent"]), "minpv": 6.0}.get(self.settings["mode"], 0.0)

    def tick(self):
        """Take the commands, and publish."""
        self.link.poll(0.02, self._set)
        self._updated += 1
        battery_w = -3000 if self.settings["batteryMode"] == "charge" else 0  # positive when discharging
        values = {
            "evcc/updated": self._updated,
            "evcc/site/grid/power": self.house_w + 690 * self.current_a - 200 - battery_w,
            "evcc/site/pvPower": 200,
            "evcc/site/battery/power": battery_w,
            "evcc/site/battery/soc": 55,
            f"{LOADPOINT}/connected": "true",
            f"{LOADPOINT}/chargePower": 690 * self.current_a,
        }
        for topic, value in values.items():
            if self._sent.get(topic) != value:
                self._sent[topic] = value
                self.link.publish(Packet(topic, str(value).encode(), retain=True))
        return self

    def _set(self, packet):
        key, value = packet.topic.split("/")[-2], packet.payload.decode()
        if key != "maxCurrent" or float(value) >= 6:  # it refuses less than its minCurrent
            self.settings[key] = value
        self.currents_a.append(self.current_a)
