"""An SDR behind GNU Radio's ZeroMQ blocks, with a beam controller that speaks SCPI."""

from hwif.drivers.gnuradio.driver import create

__all__ = ["create"]
