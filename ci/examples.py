"""Run the worked examples, and write what they print and draw into the docs.

python -m ci.examples [PAGE ...]

The examples on cells and tumours read the shared folder. torch.md needs the ``bench`` extra,
and downloads models from huggingface.co.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from tests.test_docs import write_files

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGES = "many-scans.md tumours.md drift.md single-cell.md series.md torch.md studies.md".split()
BLOCK = re.compile(r"^(```py\w*\n(.*?)^```\n)(?:\n```(output|text)\n.*?^```\n)?", re.M | re.S)


def run(scope: dict[str, object], block: re.Match[str]) -> str:
    with contextlib.redirect_stdout(printed := io.StringIO()):
        exec(block[2], scope)
    return block[1] + (f"\n```{block[3]}\n{printed.getvalue()}```\n" if block[3] else "")


for name in sys.argv[1:] or PAGES:
    text = (DOCS / name).read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_files(text)
        (DOCS / name).write_text(BLOCK.sub(partial(run, {}), text), "utf-8")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "figures")
