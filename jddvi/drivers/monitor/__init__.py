"""Watching a solve while it runs: progress reports and checkpoints."""
