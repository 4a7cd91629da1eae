"""The machine that a deck describes: elements, sequences, lines and beams."""
