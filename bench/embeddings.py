"""Real activations: all-MiniLM-L6-v2 and distilgpt2 on the prose that ships with Python.

It needs the ``bench`` extra, and downloads the models from huggingface.co. The embeddings are kept
in bench/results.
"""

import ast
import re
import sysconfig
from pathlib import Path

import numpy as np

import compsket_xp as cs

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
DECODER = "distilbert/distilgpt2"
KEPT = Path(__file__).parent / "results"
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)
_BATCH = 64


def sentences(count: int) -> list[str]:
    """Distinct sentences of the standard library's docstrings, in a seeded order."""
    library, texts = Path(sysconfig.get_path("stdlib")), set()
    for path in [*library.glob("*.py"), *library.glob("[a-r]*/*.py")]:
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        for text in (ast.get_docstring(n) or "" for n in nodes if isinstance(n, _DOCUMENTED)):
            texts.update(re.findall(r"[A-Z][a-z]+(?: [\w,'-]+){5,25}\.", " ".join(text.split())))
    return np.random.default_rng(0).permutation(sorted(texts))[:count].tolist()


def minilm(count: int = 2000, dtype: str = "float32") -> np.ndarray:
    """Mean-pooled embeddings, not yet of unit length, from the model run in ``dtype``."""
    path = KEPT / f"minilm-{count}-{dtype}.npy"
    if not path.exists():
        import torch
        from transformers import AutoModel, AutoTokenizer

        tokenizer, texts = AutoTokenizer.from_pretrained(MODEL), sentences(count)
        model = AutoModel.from_pretrained(MODEL).to(getattr(torch, dtype))
        with cs.watch(model, pool="mean") as seen, torch.no_grad():
            for start in range(0, len(texts), _BATCH):
                model(**tokenizer(texts[start : start + _BATCH], padding=True, return_tensors="pt"))
        KEPT.mkdir(exist_ok=True)
        np.save(path, seen.rows.float().numpy())
    return np.load(path)


def tokens(count: int = 600) -> tuple[np.ndarray, np.ndarray]:
    """distilgpt2's last hidden state for each token of these sentences; and its sentence."""
    path = KEPT / f"distilgpt2-{count}.npz"
    if not path.exists():
        import torch
        from transformers import AutoModel, AutoTokenizer

        tokenizer, model = (x.from_pretrained(DECODER) for x in (AutoTokenizer, AutoModel))
        with torch.no_grad():
            each = [model(**tokenizer(t, return_tensors="pt"))[0][0] for t in sentences(count)]
        KEPT.mkdir(exist_ok=True)
        np.savez(path, rows=torch.cat(each), text=np.repeat(range(count), list(map(len, each))))
    with np.load(path) as kept:
        return kept["rows"], kept["text"]
