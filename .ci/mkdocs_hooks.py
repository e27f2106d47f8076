"""MkDocs hooks that make a site of the manual, whose pages are written for a git host.

The site gets three kinds of page that are not in docs/: the README as its home, a page for each public name, and a
listing of each source file that a page links to. Links that leave docs/ are pointed at those.
"""

import json
import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parent.parent
#: The path in a Markdown link, without its anchor. It must have a suffix, which code such as `f[0](x)` has not.
LINK_PATH = re.compile(r"(?<=\]\()[\w./-]+\.\w+(?=[)#])")
#: Only the package makes these, so their pages show no constructor.
RETURNED_CLASSES = ("DiscriminationResult", "Fit", "Result")


def public_names():
    """Return the package's `__all__`. It is read from the source, so the package need not be installed."""
    package = griffe.visit("pyomo_oed", ROOT / "pyomo_oed/__init__.py", read("pyomo_oed/__init__.py"))
    return sorted(map(str, package.exports), key=str.lower)


def read(path):
    """Return the text of a file, given its path in the repository."""
    return (ROOT / path).read_text("utf-8")


def linked_path(page, link):
    """Return the path in the repository that a link on the site's `page` means."""
    folder = "" if page == "index.md" else "docs"
    return posixpath.normpath(posixpath.join(folder, link))


def site_path(path):
    """Return where a file of the repository is on the site."""
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # MkDocs leaves out folders whose names begin with a dot.
    return f"source/{path.lstrip('.')}.md"


def api_path(name):
    """Return the page of a public name. Those of `fit` and `Fit` must differ by more than their case."""
    kind = "classes" if name[0].isupper() else "functions"
    return f"api/{kind}/{name}.md"


def on_config(config):
    """Add the public names to the navigation."""
    config.nav.append({"API": [{name: api_path(name)} for name in public_names()]})


def on_files(files, config):
    """Add the home page, the listings of source files and the API pages."""
    files.append(File.generated(config, "index.md", content=read("README.md")))
    linked = {
        linked_path(page.src_uri, link)
        for page in files.documentation_pages()
        for link in LINK_PATH.findall(page.content_string)
    }
    for path in sorted(linked):
        # A link to a missing file gets no listing, so MkDocs reports it.
        if site_path(path).startswith("source/") and (ROOT / path).is_file():
            hidden = InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, site_path(path), content=listing(path), inclusion=hidden))
    for name in public_names():
        files.append(File.generated(config, api_path(name), content=api_page(name)))


def api_page(name):
    """Return the page that mkdocstrings fills from the docstrings of a public name."""
    page = f"::: pyomo_oed.{name}\n"
    if name in RETURNED_CLASSES:
        page += "    options:\n      merge_init_into_class: false\n"
    return page


def listing(path):
    """Return a page that shows a source file, and that the search leaves out."""
    header = "---\nsearch:\n  exclude: true\n---\n"
    if path.endswith(".ipynb"):
        return header + "\n\n".join(map(cell_as_markdown, json.loads(read(path))["cells"]))
    language = "python" if path.endswith(".py") else "text"
    return f"{header}# `{path}`\n\n````{language}\n{read(path)}````\n"


def cell_as_markdown(cell):
    """Return the text or the code of a notebook's cell."""
    source = "".join(cell["source"])
    return f"````python\n{source}\n````" if cell["cell_type"] == "code" else source


def on_page_markdown(markdown, page, config, files):
    """Point each link at its place on the site, and link the public names in the index to their pages."""
    name = page.file.src_uri
    if "/" in name:
        return markdown
    markdown = LINK_PATH.sub(lambda link: site_path(linked_path(name, link[0])), markdown)
    if name == "reference.md":
        for public in public_names():
            markdown = markdown.replace(f"`{public}`", f"[`{public}`]({api_path(public)})")
    return markdown
