"""What is shown of the results: figures, reports and comparisons."""
