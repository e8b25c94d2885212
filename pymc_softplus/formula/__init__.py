"""Text and tables in, checked columns out."""
