"""A report as a browser parses it."""

from html.parser import HTMLParser
from itertools import takewhile


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.tips, self.descriptions, self.rows, self._open = [], [], [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        if ("role", "img") in attributes:
            self.descriptions.append(dict(attributes)["aria-label"])
        if tag == "tr":
            self.rows.append([])
        self._open = [*self._open, tag] if tag != "meta" else self._open

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        if not data.strip() or self._open[-1] == "style":
            return
        self.texts.append(data.strip())
        if self._open[-1] == "title" and "svg" in self._open:
            self.tips.append(data)
        if "tr" in self._open:
            self.rows[-1].append(data)

    def rows_under(self, *headings):
        """The cells of the rows that follow these headings, while they are as many."""
        start = self.rows.index(list(headings)) + 1
        return list(takewhile(lambda row: len(row) == len(headings), self.rows[start:]))
