"""Each verdict in words, once. The terminal, the report and the notebook only lay them out."""
