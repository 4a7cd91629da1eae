"""What a run shows and stores: messages, summaries and the JSON report."""
