"""What bounds a reconfiguration (docs/reconfiguration.md, "The bound")."""
