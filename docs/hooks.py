"""MkDocs' hooks. They let the pages stay plain files, whose links also work in the source folder."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"
_LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")


def on_config(config: MkDocsConfig) -> None:
    """The menu is the README's list of pages, so a page that is missing there fails the build."""
    config.nav = [{"Home": "index.md"}]
    for group in README.read_text("utf-8").split("\n## Manual\n")[1].split("\n### ")[1:]:
        pages = re.findall(r"^\| \[(.*?)\]\(docs/(.*?)\)", group, re.MULTILINE)
        config.nav.append({group.partition("\n")[0]: [{title: path} for title, path in pages]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Adds the README, and each file of the source folder to which a page links."""
    files.append(File.generated(config, "index.md", abs_src_path=str(README)))
    links = [(page, link) for page in (README, *DOCS.rglob("*.md")) for link in _LINK.findall(page.read_text("utf-8"))]
    for path in {(page.parent / link).resolve() for page, link in links}:
        if path.is_file() and path != README and DOCS not in path.parents:
            files.append(File.generated(config, _in_site(path), abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder, place = Path(str(page.file.abs_src_path)).parent, Path(page.file.src_uri).parent

    def moved(link: re.Match[str]) -> str:
        return Path(os.path.relpath(_in_site((folder / link[0]).resolve()), place)).as_posix()

    return _LINK.sub(moved, markdown)


def _in_site(path: Path) -> str:
    """A source file ends in .txt, so that a browser shows it. A notebook is for downloading."""
    if path == README:
        return "index.md"
    if DOCS in path.parents:
        return path.relative_to(DOCS).as_posix()
    return f"source/{Path(os.path.relpath(path, README.parent)).as_posix()}{'' if path.suffix == '.ipynb' else '.txt'}"
