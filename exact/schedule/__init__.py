"""The search for a schedule and its bound: branch-and-price over the periods (docs/schedule.md)."""
