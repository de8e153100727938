"""One self-contained HTML page for any file that qmcforce writes."""
