"""Small studies as files, and a report as a reader sees it."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd

N = 90


def study(n=N, p=30, seed=0):
    """Features g0, g1 and so on, and a target of every kind. g3 raises them all, and g7 lowers."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    signal = 2 * X[:, 3] - X[:, 7]
    age = rng.normal(size=n)
    death = rng.exponential(size=n) * np.exp(-signal)
    last_visit = rng.exponential(3, size=n)
    sheet = {
        "sample": [f"s{i}" for i in range(n)],
        "y": signal + rng.normal(size=n) / 2,
        "noise": rng.normal(size=n),
        "of_age": 3 * age + rng.normal(size=n) / 2,
        "gappy": np.where(np.arange(n) % 4, X[:, 0] + rng.normal(size=n) / 2, np.nan),
        "two": np.where(signal + rng.normal(size=n) > 0, "ill", "well"),
        "three": np.array(["a", "b", "c"])[np.digitize(signal + rng.normal(size=n), [-1, 1])],
        "count": rng.poisson(np.exp(2 + signal / 3)),
        "months": 12 * np.minimum(death, last_visit),
        "dead": (death < last_visit).astype(int),
        "age": age,
        "trust": rng.uniform(0.2, 2, size=n),
    }
    features = pd.DataFrame(X, index=pd.Index(sheet["sample"], name="sample")).add_prefix("g")
    return features, pd.DataFrame(sheet)


def write(features, sheet):
    features.to_csv("x.csv")
    sheet.to_csv("sheet.csv", index=False)


FIT = "fit x.csv --pheno sheet.csv --seed 0 --replicates 8 -o m.tarp --report r.html --oof oof.csv"
TASKS = {
    "numbers": "--target y --sweep",
    "single setting": "--target y",
    "curved": "--target y --nonlinear",
    "two classes": "--target two --sweep",
    "three classes": "--target three",
    "counts": "--target count --task counts",
    "survival": "--target months --event dead",
    "traits": "--target y,gappy,noise --sweep",
}


class Page(HTMLParser):
    def __init__(self, path="r.html"):
        super().__init__()
        self.tags = set()
        self.text = ""
        self.verdict = ""
        self.tables = []  # each a list of rows of cells, with the headings first
        self.labels = []  # the texts of the figures
        self._open = None
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
        elif tag == "img":
            svg = base64.b64decode(dict(attributes)["src"].partition(",")[2])
            texts = ElementTree.fromstring(svg).iter("{http://www.w3.org/2000/svg}text")
            self.labels += ["".join(text.itertext()) for text in texts]
        if tag in ("td", "th", "h1", "style"):
            self._open = tag

    def handle_endtag(self, tag):
        if tag == self._open:
            self._open = None

    def handle_data(self, data):
        if self._open != "style":
            self.text += f"{data}\n"
        if self._open in ("td", "th"):
            self.tables[-1][-1][-1] += data
        elif self._open == "h1":
            self.verdict += data

    def table(self, heading):
        """The first that has this heading, with its first column as the index."""
        headings, *rows = next(table for table in self.tables if heading in table[0])
        return pd.DataFrame(rows, columns=headings).set_index(headings[0])
