"""The commands that give elements their errors of alignment."""
