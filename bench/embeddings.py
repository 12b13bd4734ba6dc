"""Real activations: MiniLM and distilgpt2 on docstrings, and ResNet-50 on parts of photographs.

It needs the ``bench`` extra, and downloads the models from huggingface.co. The activations are kept
in bench/results.
"""

import ast
import re
import sysconfig
from collections.abc import Callable, Iterable
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np
import scipy

import compsket_xp as cs

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
DECODER, RESNET = "distilbert/distilgpt2", "microsoft/resnet-50"
KEPT = Path(__file__).parent / "results"
CORPORA = {
    "python": (sysconfig.get_path("stdlib"), ["*.py", "[a-r]*/*.py"]),
    "scipy": (scipy.__path__[0], ["*/*.py"]),
}
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)
_BATCH, _CROP = 64, 64


def sentences(count: int, corpus: str = "python") -> list[str]:
    """Distinct sentences of a library's docstrings, in a seeded order."""
    (folder, patterns), texts = CORPORA[corpus], set()
    for path in (path for pattern in patterns for path in Path(folder).glob(pattern)):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        for text in (ast.get_docstring(n) or "" for n in nodes if isinstance(n, _DOCUMENTED)):
            texts.update(re.findall(r"[A-Z][a-z]+(?: [\w,'-]+){5,25}\.", " ".join(text.split())))
    return np.random.default_rng(0).permutation(sorted(texts))[:count].tolist()


def _kept(make: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    @wraps(make)
    def load(*args: Any) -> np.ndarray:
        path = KEPT / ("-".join(map(str, [make.__name__, *args])) + ".npy")
        if not path.exists():
            KEPT.mkdir(exist_ok=True)
            np.save(path, make(*args))
        return np.load(path)

    return load


def _watched(name: str, batches: Iterable[Any], pool: str, layer: str = "") -> Any:
    import torch
    from transformers import AutoModel

    model = AutoModel.from_pretrained(name)
    with cs.watch(layer, pool=pool, model=model) as seen, torch.no_grad():
        for batch in batches:
            model(**batch)
    return seen


def _tokenised(name: str, texts: list[str]) -> Iterable[Any]:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    for start in range(0, len(texts), _BATCH):
        yield tokenizer(texts[start : start + _BATCH], padding=True, return_tensors="pt")


@_kept
def minilm(corpus: str = "python") -> np.ndarray:
    """Mean-pooled embeddings of 2,000 sentences, not yet of unit length."""
    return _watched(MODEL, _tokenised(MODEL, sentences(2000, corpus)), "mean").rows.numpy()


@_kept
def tokens() -> np.ndarray:
    """distilgpt2's last hidden state for each token of 600 sentences; and, last, its sentence."""
    seen = _watched(DECODER, _tokenised(DECODER, sentences(600)), "tokens")
    return np.column_stack([seen.rows, seen.clusters.float()])


@_kept
def resnet() -> np.ndarray:
    """The first stage's 256 channels, pooled, on 1,280 crops of scikit-learn's photographs."""
    import torch
    from sklearn.datasets import load_sample_images

    rng, images = np.random.default_rng(0), np.array(load_sample_images().images, "f4") / 64 - 2
    crops = np.lib.stride_tricks.sliding_window_view(images, (_CROP, _CROP), axis=(1, 2))
    batches = (
        {
            "pixel_values": torch.tensor(
                crops[tuple(rng.integers(crops.shape[:3], size=(_BATCH, 3)).T)]
            )
        }
        for _ in range(20)
    )
    return _watched(RESNET, batches, "mean", "encoder.stages.0").rows.numpy()
