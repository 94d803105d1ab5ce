"""The parts of an HTML page. It is built as a tree, so no text can become markup."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from importlib.resources import files
from typing import NamedTuple
from xml.etree.ElementTree import Element, tostring

# The browser is to run nothing and fetch nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Content = Element | str


class Heading(NamedTuple):
    """Of a table's column."""

    text: str
    is_number: bool = False


def number(text: str) -> Heading:
    return Heading(text, is_number=True)


def element(tag: str, *contents: Content, **attributes: str) -> Element:
    """`css` is the attribute "class"."""
    if "css" in attributes:
        attributes["class"] = attributes.pop("css")
    parent = Element(tag, attributes)
    for content in contents:
        if isinstance(content, Element):
            parent.append(content)
        elif len(parent):
            parent[-1].tail = (parent[-1].tail or "") + content
        else:
            parent.text = (parent.text or "") + content
    return parent


def paragraph(*sentences: str) -> Element:
    return element("p", " ".join(sentences))


def aside(*sentences: str) -> Element:
    """How to read what is beside it."""
    return element("p", " ".join(sentences), css="aside")


def section(title: str, *contents: Content) -> Element:
    return element("section", element("h2", title), *contents)


def side_by_side(*contents: Element) -> Element:
    """On a narrow screen, one below the other."""
    return element("div", *contents, css="columns")


def table(headings: Sequence[Heading | str], rows: Iterable[Sequence[Content]]) -> Element:
    columns = [Heading(heading) if isinstance(heading, str) else heading for heading in headings]
    styles = [{"css": "number"} if column.is_number else {} for column in columns]

    def line(tag: str, cells: Sequence[Content]) -> Element:
        pairs = zip(cells, styles, strict=True)
        return element("tr", *(element(tag, cell, **style) for cell, style in pairs))

    head = element("thead", line("th", [column.text for column in columns]))
    body = element("tbody", *(line("td", row) for row in rows))
    return element("div", element("table", head, body), css="table")


def bar(share: float, is_negative: bool = False) -> Element:
    """For a table's cell, which a share of 1 fills."""
    css = "negative" if is_negative else "positive"
    return element("div", element("div", css=css, style=f"width:{share:.1%}"), css="bar")


def picture(svg: bytes, caption: str) -> Element:
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return element(
        "figure", element("img", src=source, alt=caption), element("figcaption", caption)
    )


def document(title: str, contents: Sequence[Element]) -> str:
    head = element(
        "head",
        element("meta", charset="utf-8"),
        Element("meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("link", rel="icon", href="data:,"),  # or a browser would ask for one
        element("title", title),
        element("style", files("tarp_gpu.report").joinpath("page.css").read_text("utf-8")),
    )
    root = element("html", head, element("body", element("main", *contents)), lang="en")
    return f"<!DOCTYPE html>\n{tostring(root, encoding='unicode', method='html')}\n"
