"""X as blocks of columns, wherever it lives."""
