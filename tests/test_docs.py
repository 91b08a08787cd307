"""The Python in the manual runs. The blocks of one page share their variables."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\b(?P<options>[^\n]*)\n(?P<code>.*?)^ *```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, variables = page.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(BLOCK.finditer(text))
    assert len(blocks) == text.count("```python")
    for block in blocks:
        # Leading blank lines make a traceback give the line in the page.
        source = "\n" * text.count("\n", 0, block.start("code")) + textwrap.dedent(block["code"])
        code = compile(source, page, "exec")
        if 'title="needs data"' not in block["options"]:
            exec(code, variables)
