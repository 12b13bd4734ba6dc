"""Files that cannot be read as they are, known by their first bytes; and what to do with each."""

import re
from pathlib import Path

_AS_CSV = "Save its table as CSV with the program that made it."
_KINDS = {
    rb"\^(DATABASE|SERIES|DATASET|PLATFORM|SAMPLE) =": (
        "a GEO SOFT file",
        "Use the series matrix file, from the same page of GEO.",
    ),
    rb"\d+[ \t]+\d+[ \t]+1\s*\n#|#numeric\s": (
        "a GSEA class file (.cls), which names no samples",
        "Make the sample sheet a table, with one column of the samples' names and one of classes.",
    ),
    rb"%%MatrixMarket": ("one part of a 10x matrix", "Give its folder."),
    rb"(?i)\s*<(!doctype|html|\?xml)": (
        "a web page or XML",
        "If a download gave it, that failed: fetch the file again.",
    ),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull."),
    rb'\s*\[?\s*\{\s*"': ("JSON", _AS_CSV),
    rb"X\n\0\0|RD[XAB]\d": ("an R data file", "Save its table from R with write.csv."),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "Save it as plain xlsx."),
    rb"\$FL[23]|<stata_dta>|MATLAB \d": ("an SPSS, Stata or MATLAB file", _AS_CSV),
    rb"%PDF": ("a PDF", _AS_CSV),
    rb"(?s).{257}ustar": ("a tar archive", "Unpack it."),
    rb"\x80[\x02-\x05]": ("a Python pickle", "Save its matrix as npy or Parquet."),
}
# Those that can be read, if they have one of these endings.
_MISNAMED = {
    rb"PK\x03\x04": ("a zip archive", (".xlsx", ".zip", ".npz", ".xlsm", ".pt", ".pth")),
    rb"\x89HDF": ("an HDF5 file", (".h5ad", ".h5")),
    rb"PAR1": ("a Parquet file", (".parquet", ".pq")),
    rb"\x93NUMPY": ("a NumPy array", (".npy",)),
}


def refuse(path: Path, start: bytes) -> None:
    for pattern, (kind, way_out) in _KINDS.items():
        if re.match(pattern, start):
            raise ValueError(f"{path.name} is {kind}. {way_out}")
    for pattern, (kind, endings) in _MISNAMED.items():
        if re.match(pattern, start) and path.suffix.lower() not in endings:
            raise ValueError(
                f"{path.name} is not text, but {kind}. Such a file is read if its name ends "
                f"in {' or '.join(endings[:3])}, whichever it is. Rename it, or save it anew."
            )
