"""Show a result in a notebook. All text is escaped, since users choose the names in it."""

import textwrap
from collections.abc import Iterable, Sequence
from html import escape


def html_table(caption: str, rows: Sequence[Sequence[str]], remarks: Iterable[str]) -> str:
    """Return a table whose first row and first column are headings, with remarks below it."""
    header = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
    body = "".join(
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(cell)}</td>' for cell in cells)}</tr>"
        for name, *cells in rows[1:]
    )
    return (
        f"<div><p><b>{escape(caption)}</b></p>"
        f"<table><thead><tr>{header}</tr></thead><tbody>{body}</tbody></table>"
        f"{''.join(f'<p>{escape(text)}</p>' for text in remarks if text)}</div>"
    )


def text_table(caption: str, rows: Sequence[Sequence[str]], remarks: Iterable[str]) -> str:
    """Return the same as plain text."""
    first, *widths = (max(map(len, column)) for column in zip(*rows))
    table = [
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
        for name, *cells in rows
    ]
    notes = [line for text in remarks for line in textwrap.wrap(text, 100)]
    return "\n".join([caption, "", *table, *[""] * bool(notes), *notes])
