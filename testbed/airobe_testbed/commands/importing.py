"""`airobe import`. Each of its commands lives in a module of its own."""

from airobe_core.cli import new_app
from airobe_testbed.commands import import_citylearn, import_feeds, import_meter

app = new_app("Turn meter, price and weather exports into scenario files.")
app.command()(import_meter.meter)
app.command()(import_feeds.prices)
app.command()(import_feeds.weather)
app.command()(import_citylearn.citylearn)
