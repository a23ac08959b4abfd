"""The protocol's JSON Schemas. `make schemas` writes them to docs/schemas."""

import json
import sys
from pathlib import Path

from airobe_core.topics import CHANNELS

DIALECT = "https://json-schema.org/draft/2020-12/schema"


def schemas() -> dict[str, str]:
    """Each schema's text, by its file's name."""
    return {
        f"{channel.leaf}.json": json.dumps(
            {"$schema": DIALECT, **channel.message.model_json_schema()}, indent=1
        )
        + "\n"
        for channel in CHANNELS
    }


if __name__ == "__main__":
    for name, text in schemas().items():
        (Path(sys.argv[1]) / name).write_text(text, encoding="utf-8")
