"""The operator's orders over MQTT."""

import json
import logging

from airobe_coordinator.control.orders import Order
from airobe_coordinator.coordinator import Coordinator
from airobe_core.documents import parse_request
from airobe_core.errors import InputError
from airobe_core.fields import Model
from airobe_core.messages import Counter, Text
from airobe_core.topics import KIB, Packet, Topics

log = logging.getLogger(__name__)

MOST_BYTES = 4 * KIB


class _Cancellation(Model):
    id: Counter
    by: Text = "MQTT"


class OrderTopics:
    """`orders/place` and `orders/cancel`, each answered on `orders/answer`."""

    def __init__(self, topics: Topics) -> None:
        self._place, self._cancel, self._answer = map(topics.orders, ("place", "cancel", "answer"))
        self.subscriptions = [self._place, self._cancel]

    def hear(self, coordinator: Coordinator, packet: Packet, now_s: float) -> list[Packet]:
        """The answer, if any. A retained order would come back at every connection, and is passed over."""
        if packet.retain or not packet.payload:
            return []
        try:
            if len(packet.payload) > MOST_BYTES:
                raise InputError(f"send at most {MOST_BYTES} bytes")
            if packet.topic == self._place:
                order = parse_request(packet.payload, Order)
                order = coordinator.orders.place(order.model_copy(update={"by": order.by or "MQTT"}), now_s)
            else:
                asked = parse_request(packet.payload, _Cancellation)
                order = coordinator.orders.cancel(asked.id, asked.by, now_s)
            answer = {"accepted": True, "order": order.model_dump(mode="json")}
        except InputError as error:
            log.warning("refused an order: %r", str(error))
            answer = {"accepted": False, "reason": str(error)}
        standing_by = coordinator.election.standing_by(now_s)
        return [] if standing_by else [Packet(self._answer, json.dumps(answer).encode())]
