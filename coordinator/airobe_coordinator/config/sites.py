"""What the operator knows of the sites and the grid between them: ratings, fuses and feeders."""

from collections import Counter
from collections.abc import Sequence

from airobe_core.fields import Amount, Model, Name


class FeederSettings(Model):
    """A cable or transformer. Its limits hold for the sum of all the sites below it."""

    id: Name
    parent: Name | None = None  # None: directly at the community's connection
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None


class SiteRatings(Model):
    """The most that a site may have, and its place in the grid. None is no limit."""

    battery_kwh: Amount | None = None
    battery_kw: Amount | None = None
    pv_peak_kw: Amount | None = None
    wind_peak_kw: Amount | None = None
    import_limit_kw: Amount | None = None
    export_limit_kw: Amount | None = None
    feeder: Name | None = None
    simulated: bool | None = None  # true for a simulated site whose agent does not say so


class SiteSettings(SiteRatings):
    """One site's ratings, where they differ from the defaults."""

    id: Name

    def over(self, defaults: SiteRatings) -> SiteRatings:
        """The defaults, with the values that are given here."""
        return defaults.model_copy(update=self.model_dump(exclude={"id"}, exclude_none=True))


def check_network(
    feeders: Sequence[FeederSettings], sites: Sequence[SiteSettings], defaults: SiteRatings
) -> None:
    """Raise ValueError unless the ids are unique, the feeders form a tree and each site is on one of them."""
    for table, ids in (("feeders", [f.id for f in feeders]), ("sites", [site.id for site in sites])):
        if twice := [name for name, count in Counter(ids).items() if count > 1]:
            raise ValueError(f"{table}[{twice[0]!r}]: the id is given twice; keep one")
    parents = {feeder.id: feeder.parent for feeder in feeders}
    named = [(f"feeders[{feeder.id!r}].parent", feeder.parent) for feeder in feeders]
    named += [(f"sites[{site.id!r}].feeder", site.feeder) for site in sites]
    for place, name in [*named, ("site_defaults.feeder", defaults.feeder)]:
        if name is not None and name not in parents:
            raise ValueError(f"{place}: there is no feeder {name!r}; add it under [[feeders]]")
    for feeder in feeders:
        path = [feeder.id]
        while (parent := parents[path[-1]]) is not None:
            if parent in path:
                loop = " -> ".join([*path[path.index(parent) :], parent])
                raise ValueError(f"feeders: the parents form a loop, {loop}; remove one parent")
            path.append(parent)
