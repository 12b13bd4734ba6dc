"""`scan_groups`, and any other question that is asked inside each cell type."""
