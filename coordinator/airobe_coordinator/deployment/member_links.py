"""Members' links: each in its site's folder, and their digests in the coordinator's."""

from collections.abc import Collection
from pathlib import Path

from airobe_coordinator.dashboard.links import Links, digest, member_link, new_key
from airobe_coordinator.deployment.folder import Folder
from airobe_coordinator.deployment.manifest import Manifest, site_folder
from airobe_core.documents import load_json

LINKS = "coordinator/links.json"
LINK = "member-link"
LOCAL_URL = "http://localhost:8050"


def delivery_folder(folder: Folder, site: str) -> Path:
    """For a site's new secret. A folder that has moved is not made again: it would get placeholders."""
    own = site_folder(site)
    return own if folder.has(own) else Path("handover", own.name)


def write_links(folder: Folder, manifest: Manifest, replaced: Collection[str] = ()) -> None:
    """Each site keeps its key, unless it is to be replaced. A revoked site loses it."""
    kept = load_json(folder.root / LINKS, Links).members if folder.has(LINKS) else {}
    digests = {}
    for site in manifest.sites:
        path = delivery_folder(folder, site) / LINK
        old = folder.read(path, "")
        key = old.strip().rpartition("#")[2]
        if site in replaced or site not in kept:
            key = new_key()
            kept[site] = digest(key.encode())
        digests[site] = kept[site]
        link = member_link(manifest.page_url or LOCAL_URL, key) + "\n"
        if digest(key.encode()) == kept[site] and link != old:
            folder.write(path, link)
    text = Links(members=digests).model_dump_json(indent=2, exclude_none=True) + "\n"
    if text != folder.read(LINKS, ""):
        folder.write(LINKS, text)
