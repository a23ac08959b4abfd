"""amqtt on loopback, for a machine with no Mosquitto. It runs until its parent closes our stdin."""

import asyncio
import sys

from amqtt.broker import Broker

from airobe_testbed.processes import LOOPBACK


async def serve(port: int) -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Broker(config).start()
    await asyncio.to_thread(sys.stdin.buffer.read)


if __name__ == "__main__":
    asyncio.run(serve(int(sys.argv[1])))
