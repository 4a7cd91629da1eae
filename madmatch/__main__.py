from madmatch.cli import launch

launch()
