"""Scanning a gallery for probes: on this machine's threads, or on Dask workers."""

from grainprint.server.search.base import Scan, Search, Searcher
from grainprint.server.search.embedded import EmbeddedSearcher

__all__ = ["EmbeddedSearcher", "Scan", "Search", "Searcher"]
