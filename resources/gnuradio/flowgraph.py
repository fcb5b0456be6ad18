#!/usr/bin/python3
"""The sample path of fdtwin's gnuradio driver. Run it with the Python that has GNU Radio 3.10.

    driver ─ZeroMQ─▶ one stream a TX chain ─▶ radio ─▶ one stream an RX chain ─ZeroMQ─▶ driver

Put your SDR in `radio`. With no options the chains are looped back, which needs no hardware.
"""

import argparse
import math
import signal
import threading
import time
from fractions import Fraction

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

SIZE = gr.sizeof_gr_complex
# Once a source has idled past its timeout, a round trip takes up to 250 ms.
TIMEOUT_MS = 2000
# The default queues hold over 100 MB of stale samples for a reader that has stalled.
QUEUE = 64
# A burst opens this long after its first sample is at hand. Keep it well under the driver's samples.lead_s.
NOTICE_S = 0.005
# Samples with less time than this to reach the radio wait for a new burst.
LATEST_S = 0.001
# The time that the flowgraph has to start before the receiver does.
START_S = 1.0


class Grid:
    """Symbols lie `apart` ticks of the SDR's sample clock apart, from its time 0. Each has `step` samples."""

    def __init__(self, options):
        self.rate_hz, self.step = Fraction(options.rate_hz), options.samples_per_symbol
        self.apart = round(options.rate_hz / options.symbol_rate_hz) if options.symbol_rate_hz else self.step

    def symbol_after(self, time_s):
        return math.ceil(time_s * self.rate_hz / self.apart)

    def time(self, symbol):
        """Whole seconds and their fraction, because one float would not hold a tick for long."""
        whole, part = divmod(symbol * self.apart / self.rate_hz, 1)
        return int(whole), float(part)

    def samples_before(self, tick):
        return tick // self.apart * self.step + min(tick % self.apart, self.step)


class Stamper(gr.basic_block):
    """Takes whole symbols, and gives their samples with the tags that say when a USRP is to send them.

    gr-uhd's sink stamps a stream of several channels once, and then advances the stamp only by the samples
    that it sends. After any pause they would all be late, and the radio drops late samples.
    """

    def __init__(self, grid, chains, now_s, opened):
        """`now_s` reads the SDR's clock. The sink has opened an empty burst at the symbol `opened`."""
        super().__init__("stamper", [(np.complex64, chains * grid.step)], [(np.complex64, chains)])
        self.set_output_multiple(grid.step)
        self.grid, self.now_s, self.symbol, self.open, self.begun = grid, now_s, opened, True, False

    def forecast(self, wanted, inputs):
        return [1]

    def general_work(self, inputs, outputs):
        grid, out, now_s = self.grid, outputs[0].reshape(len(outputs[0]), -1), self.now_s()
        if not self.begun or self.symbol < grid.symbol_after(now_s + LATEST_S):
            if self.open:
                # Only a sample can carry the end of a burst. This one must be late, and so be dropped, or
                # the sequencer would count it.
                time.sleep(max(sum(grid.time(self.symbol)) + LATEST_S - now_s, 0))
                out[0], self.open, self.begun = 0, False, False
                self.tag(0, "tx_eob", pmt.PMT_T)
                return 1
            self.symbol, self.begun = max(self.symbol, grid.symbol_after(now_s + NOTICE_S)), True
        count = min(len(inputs[0]), len(out) // grid.step)
        out[: count * grid.step] = inputs[0][:count].reshape(count * grid.step, -1)
        if grid.apart > grid.step:
            for index in range(count):
                self.begin(index)
                self.tag((index + 1) * grid.step - 1, "tx_eob", pmt.PMT_T)
        elif not self.open:
            self.begin(0)
            self.open = True
        self.symbol += count
        self.consume(0, count)
        return count * grid.step

    def begin(self, index):
        whole, part = self.grid.time(self.symbol + index)
        stamp = pmt.make_tuple(pmt.from_uint64(whole), pmt.from_double(part))
        self.tag(index * self.grid.step, "tx_sob", pmt.PMT_T)
        self.tag(index * self.grid.step, "tx_time", stamp)

    def tag(self, sample, key, value):
        self.add_item_tag(0, self.nitems_written(0) + sample, pmt.intern(key), value)


class Gate(gr.basic_block):
    """Keeps the symbols' samples, by a USRP's `rx_time` tags. Zeros stand in for what an overflow lost."""

    def __init__(self, grid, chains, latency):
        super().__init__("gate", [(np.complex64, chains)], [(np.complex64, chains)])
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.grid, self.latency, self.tick, self.due = grid, latency, 0, None

    def forecast(self, wanted, inputs):
        return [1]

    def general_work(self, inputs, outputs):
        grid, taken, out, count = self.grid, inputs[0], outputs[0], len(inputs[0])
        for tag in self.get_tags_in_window(0, 0, count, pmt.intern("rx_time")):
            if place := tag.offset - self.nitems_read(0):
                count = min(count, place)
            else:
                whole, part = pmt.to_python(tag.value)
                self.tick = round((whole + Fraction(part)) * grid.rate_hz) - self.latency
        if self.due is None:
            self.due = -(-self.tick // grid.apart) * grid.step
        if (lost := min(grid.samples_before(self.tick) - self.due, len(out))) > 0:
            out[:lost] = 0
            self.due += lost
            return lost
        kept = max(min(grid.samples_before(self.tick + count) - self.due, len(out)), 0)
        symbols, samples = np.divmod(self.due + np.arange(kept + 1), grid.step)
        places = symbols * grid.apart + samples - self.tick
        out[:kept] = taken[places[:-1]]
        used = min(int(places[-1]), count)
        self.tick, self.due = self.tick + used, self.due + kept
        self.consume(0, used)
        return kept


def usrp(options, grid):
    """A USRP's sink and source, and the blocks that keep their time."""
    from gnuradio import uhd

    def tuned(make, chains, gain_db):
        end = make(options.uhd, uhd.stream_args(cpu_format="fc32", channels=list(range(chains))))
        end.set_samp_rate(options.rate_hz)
        if abs(end.get_samp_rate() / options.rate_hz - 1) > 1e-9:
            raise SystemExit(
                f"The SDR runs at {end.get_samp_rate():.10g} Hz. Choose a rate that it has, "
                "for --rate-hz and for the driver's sample_rate_hz."
            )
        for chain in range(chains):
            end.set_center_freq(options.if_hz, chain)
            end.set_gain(gain_db, chain)
        return end

    def now_s():
        return sink.get_time_now().get_real_secs()

    sink = tuned(uhd.usrp_sink, options.tx_chains, options.tx_gain_db)
    source = tuned(uhd.usrp_source, options.rx_chains, options.rx_gain_db)
    # Both start on the grid, so that the loop's fraction of a sample is the same in every run.
    opened = grid.symbol_after(now_s())
    sink.set_start_time(uhd.time_spec(*grid.time(opened)))
    source.set_start_time(uhd.time_spec(*grid.time(grid.symbol_after(now_s() + START_S))))
    stamper = Stamper(grid, options.tx_chains, now_s, opened)
    return sink, source, stamper, Gate(grid, options.rx_chains, options.latency_samples)


def radio(graph, options):
    """The sink, with an input for each TX chain, and the source, with an output for each RX chain.

    Both carry complex samples with full scale at 1, and share one clock. A `Stamper` and a `Gate` may follow.
    """
    if options.uhd is not None:
        # ---- YOUR SDR GOES HERE. soapy.sink and soapy.source fit in the same way. ----
        return usrp(options, Grid(options))
    if options.air:
        sink, source = (
            blocks.streams_to_vector(SIZE, options.tx_chains),
            blocks.vector_to_streams(SIZE, options.rx_chains),
        )
        out, back = options.air
        graph.connect(sink, zeromq.push_sink(SIZE, options.tx_chains, out, TIMEOUT_MS, False, QUEUE))
        graph.connect(zeromq.pull_source(SIZE, options.rx_chains, back, TIMEOUT_MS, False, QUEUE), source)
        return sink, source
    sink = blocks.add_cc()
    source = blocks.vector_to_streams(SIZE, options.rx_chains)
    grid = Grid(options)
    paced = blocks.throttle(SIZE, options.rate_hz * grid.step / grid.apart)
    copies = blocks.repeat(SIZE, options.rx_chains)
    graph.connect(sink, paced, copies, blocks.stream_to_vector(SIZE, options.rx_chains), source)
    return sink, source


def build(options):
    graph = gr.top_block("fdtwin")
    sink, source, *timing = radio(graph, options)
    # No tags. A source connects, here to the driver, and a sink binds. Messages hold whole symbols.
    step, tx_chains, rx_chains = options.samples_per_symbol, options.tx_chains, options.rx_chains
    taken = zeromq.pull_source(SIZE, tx_chains * step, options.tx_endpoint, TIMEOUT_MS, False, QUEUE)
    given = zeromq.push_sink(SIZE, rx_chains * step, options.rx_endpoint, TIMEOUT_MS, False, QUEUE)
    split = blocks.vector_to_streams(SIZE, tx_chains)
    join = blocks.streams_to_vector(SIZE, rx_chains)
    graph.connect(taken, timing[0] if timing else blocks.vector_to_stream(SIZE * tx_chains, step), split)
    for chain in range(tx_chains):
        graph.connect((split, chain), (sink, chain))
    for chain in range(rx_chains):
        graph.connect((source, chain), (join, chain))
    graph.connect(join, *timing[1:], blocks.stream_to_vector(SIZE * rx_chains, step), given)
    # GNU Radio does not keep a Python block alive.
    graph.kept = sink, source, *timing
    return graph, given.last_endpoint()


def parse(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tx-endpoint", default="tcp://127.0.0.1:5601")
    parser.add_argument("--rx-endpoint", default="tcp://127.0.0.1:5602")
    parser.add_argument("--tx-chains", type=int, default=2)
    parser.add_argument("--rx-chains", type=int, default=2)
    parser.add_argument("--rate-hz", type=float, help="the driver's sample_rate_hz: 150e3, or 1e6 with --uhd")
    parser.add_argument("--samples-per-symbol", type=int, default=1, help="as in the driver's settings")
    parser.add_argument("--symbol-rate-hz", type=float, help="as in the driver's settings, for timed bursts")
    parser.add_argument("--latency-samples", type=int, default=0, help="how late a burst comes back")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--air", nargs=2, metavar=("OUT", "BACK"), help="a simulated air's two endpoints")
    which.add_argument("--uhd", metavar="ARGS", help="a USRP's address, such as addr=192.168.10.2")
    parser.add_argument("--if-hz", type=float, default=2e9, help="where the converters take the signal")
    parser.add_argument("--tx-gain-db", type=float, default=0.0)
    parser.add_argument("--rx-gain-db", type=float, default=0.0)
    options = parser.parse_args(arguments)
    if options.uhd == "":
        parser.error("--uhd needs the address of one device")
    if options.rate_hz is None:
        options.rate_hz = 150e3 if options.uhd is None else 1e6
    if not (0 < options.rate_hz < math.inf and options.samples_per_symbol > 0):
        parser.error("--rate-hz and --samples-per-symbol must be above 0")
    if options.symbol_rate_hz is not None:
        apart = options.rate_hz / options.symbol_rate_hz if options.symbol_rate_hz > 0 else 0
        if abs(apart - round(apart)) > 1e-6 or round(apart) < options.samples_per_symbol:
            parser.error("--symbol-rate-hz must divide --rate-hz, and leave room for a symbol's samples")
    return options


def main():
    options = parse()
    ending = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: ending.set())
    graph, rx_endpoint = build(options)
    graph.start()
    print("Ready:", options.tx_endpoint, rx_endpoint, flush=True)
    while not ending.wait(0.2):
        pass
    graph.stop()
    graph.wait()


if __name__ == "__main__":
    main()
