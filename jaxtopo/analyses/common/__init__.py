"""What the analyses share: from the files to a fitted model, and from that to evidence to look at."""
