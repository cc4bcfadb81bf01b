"""The papers' designs as seeded generators, their measures, and a Monte Carlo runner."""

from .designs import Design, IndexDesign, LagDesign, LogitDesign, Sample, block_weights, remove_weights
from .measures import measure
from .runner import oracle, replicate, run, summarize

__all__ = [
    "Design",
    "IndexDesign",
    "LagDesign",
    "LogitDesign",
    "Sample",
    "block_weights",
    "measure",
    "oracle",
    "remove_weights",
    "replicate",
    "run",
    "summarize",
]
