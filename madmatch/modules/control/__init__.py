"""The commands that control a run: flow, options, printing, files and tables."""
