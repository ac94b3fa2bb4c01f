"""Jobs: another program values the scenarios, in a few rounds."""
