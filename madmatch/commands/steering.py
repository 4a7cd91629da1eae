"""The commands that look into a match and steer it."""
