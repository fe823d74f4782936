"""Worked examples for users. Each stands alone, so that it can be copied."""
