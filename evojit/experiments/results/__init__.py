"""The results folder, and the statistics and tables that are made from it."""
