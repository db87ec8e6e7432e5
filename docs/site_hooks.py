"""MkDocs hooks: bring the README and the examples into the site, and typeset the mathematics."""

from __future__ import annotations

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files: Any, config: Any) -> Any:
    pages = {"index.md": ROOT / "README.md", "examples/README.md": ROOT / "examples/README.md"}
    for name, source in pages.items():
        text = re.sub(r"\]\((\.\./)?docs/", r"](\1", source.read_text("utf-8"))
        files.append(File.generated(config, name, content=text))
    for script in sorted(ROOT.glob("examples/**/*.py")):
        files.append(
            File.generated(config, script.relative_to(ROOT).as_posix(), abs_src_path=str(script))
        )
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace("](../examples/", "](examples/")


def on_page_content(content: str, **_: Any) -> str:
    """MathML needs no script, so the site works offline."""
    return FORMULA.sub(
        lambda found: convert(
            html.unescape(found[2]), display="block" if found[1] == "div" else "inline"
        ),
        content,
    )
