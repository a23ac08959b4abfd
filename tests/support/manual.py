"""Reading the manual: its pages, links, code blocks and commands."""

import re
import shlex
from functools import cache
from pathlib import Path
from typing import NamedTuple

from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = ("airobe", "airobe-agent", "airobe-coordinator")


class Block(NamedTuple):
    page: Path
    line: int
    language: str
    title: str | None  # the name of the file that it shows
    text: str

    def __str__(self):
        return f"{self.page.name}:{self.line}"


@cache
def _tokens(page):
    return MarkdownIt("commonmark").enable("table").parse(page.read_text(encoding="utf-8"))


def _inline(page):
    return [child for token in _tokens(page) for child in token.children or ()]


def blocks(page):
    found = []
    for token in _tokens(page):
        if token.type == "fence":
            language, title = re.fullmatch(r'(\w*)(?: title="(.+)")?', token.info).groups()
            found.append(Block(page, token.map[0] + 1, language, title, token.content))
    return found


def links(page):
    """Those within the repository."""
    targets = [token.attrGet("href") or token.attrGet("src") for token in _inline(page)]
    return [target for target in targets if target and not re.match("https?:", target)]


def anchors(page):
    """As GitHub makes them from the headings."""
    tokens = _tokens(page)
    titles = [tokens[n + 1].content for n, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def code_spans(page):
    return [token.content for token in _inline(page) if token.type == "code_inline"]


def commands(script, variables):
    """The calls of our programs in a shell script, as words. Its assignments go into `variables`."""
    found = []
    for line in script.replace("\\\n", " ").splitlines():
        if assigned := re.fullmatch(r"(\w+)=(\S+)", line):
            variables[assigned[1]] = assigned[2]
        elif call := re.search(rf"(?:^|bin/|&& |exec \w+ )((?:{'|'.join(PROGRAMS)}) .*)", line):
            words = shlex.split(re.sub(r"\$(\w+)", lambda name: variables[name[1]], call[1]), comments=True)
            ends = [n for n, word in enumerate(words) if word in (">", "|", "&", "&&")]
            found.append(words[: min(ends, default=None)])
    return found
