"""Run the worked examples, and write what they print and draw into the docs.

python ci/examples.py [cells.md series.md torch.md]

torch.md needs the ``bench`` extra, and downloads three models from huggingface.co.
"""

import contextlib
import io
import re
import sys
from functools import partial
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
BLOCK = re.compile(r"^(```py\w*\n(.*?)^```\n)(?:\n```(output|text)\n.*?^```\n)?", re.M | re.S)


def run(scope: dict[str, object], block: re.Match[str]) -> str:
    with contextlib.redirect_stdout(printed := io.StringIO()):
        exec(block[2], scope)
    return block[1] + (f"\n```{block[3]}\n{printed.getvalue()}```\n" if block[3] else "")


for name in sys.argv[1:] or ["cells.md", "series.md", "torch.md"]:
    with contextlib.chdir(DOCS / "figures"):
        text = BLOCK.sub(partial(run, {}), (DOCS / name).read_text("utf-8"))
    (DOCS / name).write_text(text, "utf-8")
