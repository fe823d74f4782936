"""The search algorithms, with a folder for each family.

The modules `base`, `state` and `incumbent` define the contract that every algorithm keeps.
"""
