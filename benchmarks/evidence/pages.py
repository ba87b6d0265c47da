"""The blocks of a page that are made from saved results.

A block runs from a comment such as `<!-- table: efficiency -->` to `<!-- end -->`. The comment has
the kind of block, and the names of its results or the patterns of its studies.
"""

import json
import re
from pathlib import Path

from benchmarks.evidence import studies
from benchmarks.harness import CHECKOUT, RESULTS, table

README = CHECKOUT / "README.md"
PAGES = [README, *sorted(CHECKOUT.glob("docs/evidence/*.md"))]
BLOCK = re.compile(r"(<!-- (\w+): ([^\n]+?) -->\n)(.*?)(<!-- end -->)", re.S)


def results_table(words: list[str]) -> tuple[str, list[dict[str, str]]]:
    """The rows of these results in one table, and how each result was made.

    The columns are those of the first result, or of the one that follows the word "like".
    """
    names, layout = (words[:-2], words[-1]) if "like" in words else (words, words[0])
    saved = [json.loads((RESULTS / f"{name}.json").read_text(encoding="utf-8")) for name in names]
    return table([row for each in saved for row in each["rows"]], layout), saved


KINDS = {
    "table": results_table,
    "studies": studies.by_parameter,
    "extremes": studies.with_extremes,
    "pooled": studies.pooled,
}


def refreshed(page: Path) -> str:
    """The page's text, with every block made again. Only the README omits their provenance."""

    def made(block: re.Match[str]) -> str:
        text, sources = KINDS[block[2]](block[3].split())
        lines = dict.fromkeys("`{command}` on {machine}, at {commit}.".format(**x) for x in sources)
        credit = "" if page == README else f"<small>{'<br>'.join(lines)}</small>\n\n"
        return f"{block[1]}\n{text}\n\n{credit}{block[5]}"

    return BLOCK.sub(made, page.read_text(encoding="utf-8"))
