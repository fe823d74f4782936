"""Files, their format versions, and the migrations between those."""
