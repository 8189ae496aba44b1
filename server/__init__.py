"""The matcher: dictionary store, search, verdicts and status page."""
