"""For the site: pages that live at the project's root, and formulas as MathML."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
AT_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: Any) -> Files:
    for source, page in AT_THE_ROOT.items():
        text = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
        for name, renamed in AT_THE_ROOT.items():
            text = text.replace(f"]({name}", f"]({renamed}")
        files.append(File.generated(config, page, content=text))
    return files


def on_page_content(content: str, **context: Any) -> str:
    """Browsers draw MathML themselves, so the site needs no script and no network."""

    def drawn(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f"<p>{formula}</p>" if display == "block" else formula

    return re.sub(r'<(div|span) class="arithmatex">\\.(.*?)\\.</\1>', drawn, content, flags=re.S)
