"""paho's client, reading and acknowledging a block of packets at a time.

paho makes eight system calls for a packet, and after each must win the interpreter back from our busy
thread; that halves the rate. It has no public hook for this, so three private methods are relied on.
"""

from io import BytesIO

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

BLOCK_BYTES = 256 * 1024


class BlockClient(mqtt.Client):
    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """One block and no more, so that a flood cannot keep us from writing."""
        self._block: BytesIO | None = None
        self._unread, self._acks = 0, bytearray()
        while not (error := super().loop_read()) and self._unread:
            pass
        if self._acks and not error:
            return self._packet_queue(mqtt.PUBACK, self._acks, 0, 1)
        return error

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._block is None:
            block = super()._sock_recv(BLOCK_BYTES)
            self._block, self._unread = BytesIO(block), len(block)
        elif not self._unread:
            raise BlockingIOError
        part = self._block.read(bufsize)
        self._unread -= len(part)
        return part

    def _send_puback(self, mid: int) -> MQTTErrorCode:
        self._acks += bytes([mqtt.PUBACK, 2]) + mid.to_bytes(2)
        return MQTTErrorCode.MQTT_ERR_SUCCESS
