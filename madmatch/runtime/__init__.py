"""What runs a deck: variables, expressions, macros, tables, files and the interpreter."""
