"""Build the manual's site with Zensical, from pages that are written to be read as plain Markdown.

The pages are first copied to build/manual, with the README as the home page, a page for each file
outside docs/ that is linked to, and the pages of the reference.
"""

import json
import posixpath
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
PROJECT = ROOT / "build" / "manual"
RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|/)[^)#\s]+")
FILE_BLOCK = re.compile(r"^```(\w*)\n(?:#|//|<!--) file: (\S+).*\n", re.MULTILINE)


def in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"source/{path.removesuffix('.md')}.md"


def write(name: str, text: str) -> None:
    target = PROJECT / "docs" / name
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_text(text, encoding="utf-8")


def copy_page(path: str) -> None:
    """Point its links at the site's own pages, and make a block's `# file: NAME` its title."""

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
        if in_site(target).startswith("source/"):
            copy_source(target)
        return posixpath.relpath(in_site(target), posixpath.dirname(in_site(path)) or ".")

    text = RELATIVE_LINK.sub(moved, (ROOT / path).read_text(encoding="utf-8"))
    write(in_site(path), FILE_BLOCK.sub(r'```\1 title="\2"\n', text))


def copy_source(path: str) -> None:
    text, language = (ROOT / path).read_text(encoding="utf-8"), Path(path).suffix[1:]
    page = text if language == "md" else f"# `{path}`\n\n````{language}\n{text}\n````"
    write(in_site(path), "---\nsearch: {exclude: true}\n---\n" + page)


def reference(title: str, names: dict[str, dict | None]) -> str:
    blocks = [f"::: {name}\n    options: {json.dumps(own or {})}" for name, own in names.items()]
    return "\n\n".join([f"# {title}", *blocks])


def main() -> None:
    settings = (HERE / "zensical.yml").read_text(encoding="utf-8")
    pages = [page.relative_to(ROOT).as_posix() for page in (ROOT / "docs").rglob("*.md")]
    if unlisted := [page for page in pages if f"- {in_site(page)}\n" not in settings]:
        sys.exit(f"list {unlisted} under `nav` in docs/site/zensical.yml")
    shutil.rmtree(PROJECT, ignore_errors=True)
    shutil.copytree(ROOT / "docs" / "images", PROJECT / "docs" / "images")
    shutil.copy(HERE / "style.css", PROJECT / "docs")
    shutil.copy(HERE / "zensical.yml", PROJECT)
    for page in ["README.md", *pages]:
        copy_page(page)
    for name, page in yaml.safe_load(settings)["extra"]["reference"].items():
        write(f"reference/{name}.md", reference(**page))
    command = [sys.executable, "-m", "zensical", "build", "--strict", "-f", "zensical.yml"]
    sys.exit(subprocess.run(command, cwd=PROJECT).returncode)


if __name__ == "__main__":
    main()
