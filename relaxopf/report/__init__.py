"""Figures, HTML and LaTeX for a result folder (docs/reports.md)."""
