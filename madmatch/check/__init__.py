"""`madmatch --check`: what is wrong with a deck, found without running it."""
