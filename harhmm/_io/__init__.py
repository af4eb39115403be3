"""Files, the terminal, and pickles of earlier releases."""
