"""For MkDocs: the README is the site's first page. The changelog and notebooks are copied in."""

from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def _from_root(name):
    return (ROOT / name).read_text(encoding="utf-8").replace("](docs/", "](")


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=_from_root("README.md")))
    files.append(File.generated(config, "CHANGELOG.md", content=_from_root("CHANGELOG.md")))
    for path in ROOT.glob("notebooks/*.ipynb"):
        files.append(File.generated(config, f"notebooks/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("](../notebooks/", "](notebooks/").replace("](../CHANGE", "](CHANGE")
