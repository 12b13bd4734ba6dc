"""Runs one peer on one pair of samples for each line read. It lives in the peers' environment."""

import json
import os
import sys
import time
import warnings

import numpy as np
import pandas as pd


def dcona(X1: np.ndarray, X2: np.ndarray) -> np.ndarray:
    """Its default z test of Spearman correlations, at an adjusted p-value of 0.05."""
    import dcona

    table = pd.DataFrame(np.vstack([X1, X2]).T).rename(index=str, columns=str)
    groups = pd.DataFrame({"Sample": table.columns, "Group": ["a"] * len(X1) + ["b"] * len(X2)})
    pairs = dcona.ztest(table, groups, "a", "b")
    return pairs.loc[pairs["AdjPvalue"] < 0.05, ["Source", "Target"]].to_numpy(dtype=int)


def gglasso(X1: np.ndarray, X2: np.ndarray) -> np.ndarray:
    """The fused graphical Lasso, chosen by eBIC on its default grid."""
    from gglasso.problem import glasso_problem

    S = np.stack([np.corrcoef(X.T) for X in (X1, X2)])
    problem = glasso_problem(S, np.array([len(X1), len(X2)]), reg="FGL")
    problem.model_selection()
    first, second = problem.solution.precision_
    return np.argwhere(np.triu(np.abs(first - second) > 1e-3, 1))  # above the solver's tolerance


def dci(X1: np.ndarray, X2: np.ndarray) -> np.ndarray:
    """Its undirected difference graph, with the default test and level."""
    from graphical_model_learning.algorithms.difference.difference_ug import dci_undirected_graph

    return np.array([[*pair] for pair in dci_undirected_graph(X1, X2)[0] if len(set(pair)) == 2])


def main() -> None:
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # the peers print, and so does LAPACK
    for line in sys.stdin:
        peer, path = json.loads(line)
        with np.load(path) as file:
            X, start = [file[name] - file[name].mean(axis=0) for name in ("X1", "X2")], time.time()
            try:
                nodes = np.unique(globals()[peer](*X)).tolist()
            except (AssertionError, ValueError, np.linalg.LinAlgError):
                nodes = None
        print(json.dumps([nodes, time.time() - start]), file=answers, flush=True)


if __name__ == "__main__":
    main()
