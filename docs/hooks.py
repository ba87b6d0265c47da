"""What MkDocs adds to these pages: the READMEs, the notebooks, the commands' help and formulas."""

import contextlib
import html
import io
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from dwjax.cli.arguments import parser

CHECKOUT = Path(__file__).parent.parent
# In the repository a link may leave docs/. On the site, what it points to is inside.
MOVED = {
    r"\]\((\.\./)?docs/": r"](\1",
    r"\]\(\.\./(\.\./notebooks/)": r"](\1",
    r"\]\(\.\./benchmarks/README": "](benchmarks/index",
    r"\.ipynb\)": ".md)",
}


def on_files(files: Files, config: Any) -> Files:
    made: dict[str, str | bytes] = {
        f"{folder}index.md": (CHECKOUT / f"{folder}README.md").read_text(encoding="utf-8")
        for folder in ("", "benchmarks/")
    }
    for path in CHECKOUT.glob("notebooks/*.ipynb"):
        text, extracted = MarkdownExporter().from_filename(path, {"output_files_dir": path.stem})
        made[f"notebooks/{path.stem}.md"] = text
        made |= {f"notebooks/{name}": image for name, image in extracted["outputs"].items()}
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for link, moved in MOVED.items():
        markdown = re.sub(link, moved, markdown)
    return re.sub("<!-- help: (.*) -->", lambda x: "".join(map(_help, x[1].split())), markdown)


def _help(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        parser().parse_args([command, "--help"])
    return f"## dwjax {command}\n\n```text\n{text.getvalue()}```\n\n"


def on_page_content(content: str, **_: Any) -> str:
    """Browsers typeset MathML themselves, so formulas need no script and no network."""

    def typeset(formula: re.Match[str]) -> str:
        display = "block" if formula[1] == "div" else "inline"
        return convert(html.unescape(formula[2]), display=display)

    return re.sub(r'<(div|span) class="arithmatex">\\.(.*?)\\.</\1>', typeset, content, flags=re.S)
