"""Tables of numbers and text, and the TFS files that hold them."""
