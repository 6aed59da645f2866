"""One HTML page that needs no other file, no network and no script."""

import base64
import html

from powers_jax.reports.tables import Table

_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 76rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.answer { font-size: 1.1rem }
.figures { display: flex; flex-wrap: wrap; gap: 1rem; align-items: flex-start }
.figures img { max-width: 100%; height: auto }
pre { background: #f5f5f5; padding: 1rem; white-space: pre-wrap; overflow-wrap: anywhere }
.scroll { overflow-x: auto }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.4rem 0.8rem }
table { border-collapse: collapse; font-size: 14px; margin-bottom: 1rem }
th { background: #eee }
th[colspan] { background: #f7f7f7; font-style: italic; font-weight: normal }
th, td { padding: 0.25rem 0.6rem; text-align: left; border-bottom: 1px solid #e5e5e5 }
.n { text-align: right; font-variant-numeric: tabular-nums }
td.n { white-space: nowrap }
@media (max-width: 40rem) {
  thead, td:empty { display: none }
  table, tbody, tr, th { display: block }
  tr { border-bottom: 2px solid #ccc; padding: 0.4rem 0 }
  td { display: flex; justify-content: space-between; gap: 1rem; border: 0; padding: 0.1rem 0;
    text-align: right; overflow-wrap: anywhere }
  td::before { content: attr(data-label); color: #666; text-align: left; flex: none;
    max-width: 55%; white-space: normal }
  .figures.wide { overflow-x: auto; display: block }
  .figures.wide img { max-width: none; width: 44rem }
}
</style>
"""


class Page:
    def __init__(self, title: str) -> None:
        self._parts = [_HEAD]
        self.add("title", title)
        self.add("h1", title)

    def add(self, tag: str, text: str) -> None:
        self._parts.append(f"<{tag}>{html.escape(text)}</{tag}>")

    def warn(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{html.escape(text)}</p>')

    def table(self, table: Table) -> None:
        self._parts.append(table.html())

    def answer(self, text: str) -> None:
        unbroken = html.escape(text).replace(" ± ", "&nbsp;±&nbsp;")
        self._parts.append(f'<p class="answer">{unbroken}</p>')

    def images(self, *pictures: tuple[bytes, str]) -> None:
        """PNG files with their descriptions. On a phone, a wide one scrolls sideways."""
        tags, widest = [], 0
        for png, description in pictures:
            source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
            width = round(0.77 * int.from_bytes(png[16:20]))  # From the PNG's header.
            tags.append(f'<img alt="{html.escape(description)}" width="{width}" src="{source}">')
            widest = max(widest, width)
        self._parts.append(f'<div class="figures{" wide" * (widest > 600)}">{"".join(tags)}</div>')

    def encoded(self) -> bytes:
        return "\n".join([*self._parts, "</html>\n"]).encode()
