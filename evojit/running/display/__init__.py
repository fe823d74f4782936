"""What people see of a search: its progress bar, and its result as a summary or a table."""
