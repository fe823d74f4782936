"""CatCMA, CatCMAwM and ICatCMA, each in a file that follows its paper, and what they share."""
