"""Infer the `Layout` of a table from its first cells: what each column holds."""
