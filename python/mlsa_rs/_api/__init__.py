"""The public calls. Each checks its arguments, and hands over."""
