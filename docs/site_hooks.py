"""MkDocs calls this for each page. Front matter could do the same, but GitHub would show it."""

from typing import Any

# A search for a setting or a flag should show its definition before the pages that mention it.
SEARCH_BOOST = {"reference/settings.md": 3, "reference/commands.md": 3}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if boost := SEARCH_BOOST.get(page.file.src_uri):
        page.meta["search"] = {"boost": boost}
    return markdown
