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
img { max-width: 100%; zoom: 0.77 }
pre { background: #f5f5f5; padding: 1rem; overflow: auto; max-height: 30rem }
.scroll { overflow: auto; max-height: 32rem }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: 0.4rem 0.8rem }
table { border-collapse: collapse; font-size: 14px }
th { position: sticky; top: 0; background: #eee }
th, td { padding: 0.25rem 0.7rem; text-align: left; border-bottom: 1px solid #e5e5e5 }
.n { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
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

    def image(self, png: bytes, description: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        self._parts.append(f'<p><img alt="{html.escape(description)}" src="{source}"></p>')

    def encoded(self) -> bytes:
        return "\n".join([*self._parts, "</html>\n"]).encode()
