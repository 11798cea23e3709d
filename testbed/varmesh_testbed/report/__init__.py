"""One self-contained page, or one CSV file, from recorded runs."""
