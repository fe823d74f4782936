"""Reads a user's table of trials, and writes trials as a CSV file.

A table is a dict of columns, a list of rows, a DataFrame or a CSV file. In this package a "cell" is always a
spreadsheet's: the entry of one row in one column.

    table        `Table`, the common form of every kind of table
    text_values  how a Python value is spelled as text
    csv_files    writing and reading CSV files
    numeric      reading numbers
    labels       reading the labels of a variable
    rows         checking a whole table against a space
    warm_start   the `warm_start=` argument
"""
