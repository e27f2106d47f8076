"""Reads a report back with the standard library's parser, as a browser would see it."""

import base64
from html.parser import HTMLParser

_WITHOUT_END = ("meta", "img")


class Report(HTMLParser):
    """The report of a subject, written to a folder."""

    def __init__(self, subject, folder):
        super().__init__()
        self.path = folder / "report.html"
        subject.report(self.path)
        #: Each element as its tag, its attributes and its text, in the order of their ends.
        self.elements = []
        #: Each table as a list of rows.
        self.tables = []
        self._open = []
        self.feed(self.path.read_text("utf-8"))
        assert not self._open

    def handle_starttag(self, tag, attributes):
        if tag in _WITHOUT_END:
            self.elements.append((tag, dict(attributes), ""))
            return
        self._open.append((tag, dict(attributes), []))
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])

    def handle_data(self, data):
        if self._open:
            self._open[-1][2].append(data)

    def handle_endtag(self, tag):
        opened, attributes, pieces = self._open.pop()
        assert opened == tag
        text = "".join(pieces)
        self.elements.append((tag, attributes, text))
        self.handle_data(text)
        if tag in ("td", "th"):
            self.tables[-1][-1].append(text)

    def texts(self, tag):
        return [text for name, _, text in self.elements if name == tag]

    @property
    def text(self):
        return self.texts("body")[0]

    @property
    def opening(self):
        return self.texts("header")[0]

    @property
    def alerts(self):
        """The warnings in order, each with whether it is grave."""
        kinds = ((attributes.get("class", "").split(), text) for _, attributes, text in self.elements)
        return [("grave" in kind, text) for kind, text in kinds if "alert" in kind]

    @property
    def answers(self):
        return dict(zip(("found", "sure", "fits", "more"), self.texts("dd"), strict=True))

    @property
    def pictures(self):
        sources = (attributes["src"] for tag, attributes, _ in self.elements if tag == "img")
        return [base64.b64decode(source.removeprefix("data:image/png;base64,"), validate=True) for source in sources]

    def column(self, heading):
        """Return the cells under a heading, of all tables that have it."""
        return [row[table[0].index(heading)] for table in self.tables if heading in table[0] for row in table[1:]]
