from twin.station.aggregator import Aggregator as Digest

__all__ = ["Digest"]
