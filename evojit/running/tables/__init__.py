"""A user's table of trials: columns, rows, a DataFrame or a CSV file."""
