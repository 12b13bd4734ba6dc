"""A result's nodes and edges as a networkx graph."""

from typing import Any

from .._extras import require

_OF_NODES = "reject statistic pvalue pvalue_adjusted log2_fold_change detected_1 detected_2".split()


def _attributes(row: dict[str, Any]) -> dict[str, Any]:
    """GraphML holds only numbers, truth values and text, and has no mark for a missing one."""
    plain = {k: v if isinstance(v, bool | int | float) else str(v) for k, v in row.items()}
    return {name: value for name, value in plain.items() if value == value}


def of_tables(nodes: Any, edges: Any) -> Any:
    """The rejected nodes and the ends of the ``edges``, from frames with one row for each.

    The tables of several scans give a multigraph, whose nodes carry only their names.
    """
    networkx, of_one_scan = require("networkx", "plot"), nodes.columns[0] == "node"
    graph = networkx.Graph() if of_one_scan else networkx.MultiGraph()
    ends = dict.fromkeys([*nodes["node"][nodes["reject"]], *edges["node"], *edges["partner"]])
    rows = dict(zip(nodes["node"], nodes.filter(_OF_NODES).to_dict("records"), strict=True))
    for node in ends:  # Cytoscape labels a node by its "name"
        graph.add_node(
            node, name=str(node), **_attributes(rows.get(node, {}) if of_one_scan else {})
        )
    for row in edges.to_dict("records"):
        graph.add_edges_from([(row["node"], row["partner"], _attributes(row))])
    return graph
