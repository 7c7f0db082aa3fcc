"""What every branch-and-bound shares: growing trees, the best-first loop, and the solver's log."""
