"""Verdicts on cells, and tables that hold on all of them."""
