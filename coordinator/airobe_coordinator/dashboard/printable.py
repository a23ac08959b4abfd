"""A member's statement as one page that prints, and that needs no other file."""

from datetime import date

from airobe_coordinator.books.rule.statement import Statement
from airobe_coordinator.dashboard.pages import STATIC, environment


def member_statement(statement: Statement, month: str, community: str, site: str) -> str | None:
    """It shows no other member. None if the site has no bill."""
    if (line := next((line for line in statement.lines if line.site == site), None)) is None:
        return None
    return (
        environment()
        .get_template("printable.html")
        .render(
            statement=statement,
            line=line,
            community=community,
            title=f"{date.fromisoformat(f'{month}-01'):%B %Y}",
            style=(STATIC / "printable.css").read_text(encoding="utf-8"),
        )
    )
