"""The sites' samples as InfluxDB points."""

from collections.abc import Mapping, Sequence

from airobe_coordinator.influx.lines import line, present
from airobe_core.messages import Sample


def telemetry_lines(samples: Mapping[str, Sequence[Sample]]) -> list[str]:
    """One line for each of each site's samples that has a value."""
    return present(
        line(
            "telemetry",
            {"site": site},
            {
                "load_kw": sample.load_kw,
                "pv_kw": sample.pv_kw,
                "battery_kw": sample.battery_kw,
                "energy_kwh": sample.energy_kwh,
                "curtailed_kw": sample.curtailed_kw,
                "import_kw": sample.import_kw,
                "export_kw": sample.export_kw,
                "wind_kw": sample.wind_kw or None,
                "steered_kw": sample.steered_kw or None,
                "seconds": sample.seconds,
                "suspect": sample.suspect or None,
            },
            sample.time,
        )
        for site, batch in samples.items()
        for sample in batch
    )
