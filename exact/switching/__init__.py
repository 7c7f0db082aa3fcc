"""The search for the best radial configuration (docs/reconfiguration.md)."""
