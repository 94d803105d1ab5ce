"""One file for each question that the page answers."""
