"""The contract that every algorithm keeps (`base`, `state`, `incumbent`), and a folder for each family."""
