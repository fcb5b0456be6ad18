"""The paper's experiments."""

from twin.studies.catalogue import STUDIES
from twin.studies.errors import ClusterError
from twin.studies.runner import Results, run_study

__all__ = ["STUDIES", "ClusterError", "Results", "run_study"]
