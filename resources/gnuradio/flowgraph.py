#!/usr/bin/python3
"""The sample path of fdtwin's gnuradio driver. Run it with the Python that has GNU Radio 3.10.

    driver ─ZeroMQ─▶ one stream a TX chain ─▶ radio ─▶ one stream an RX chain ─ZeroMQ─▶ driver

Put your SDR in `radio`. With no options the chains are looped back, which needs no hardware.
"""

import argparse
import signal
import threading

from gnuradio import blocks, gr, zeromq

SIZE = gr.sizeof_gr_complex
# Once a source has idled past its timeout, a round trip takes up to 250 ms.
TIMEOUT_MS = 2000
# The default queues hold over 100 MB of stale samples for a reader that has stalled.
QUEUE = 64


def radio(graph, options):
    """The sink, with an input for each TX chain, and the source, with an output for each RX chain.

    Both carry one complex sample a symbol, with full scale at 1, and share one clock.
    """
    if options.uhd is not None:
        # ---- YOUR SDR GOES HERE. This is a USRP; soapy.sink and soapy.source fit the same way. ----
        from gnuradio import uhd

        def tuned(make, chains, gain_db):
            end = make(options.uhd, uhd.stream_args(cpu_format="fc32", channels=list(range(chains))))
            end.set_samp_rate(options.rate_hz)
            if abs(end.get_samp_rate() / options.rate_hz - 1) > 1e-6:
                raise SystemExit(f"The SDR runs at {end.get_samp_rate():g} Hz. Choose a rate that it has.")
            for chain in range(chains):
                end.set_center_freq(options.if_hz, chain)
                end.set_gain(gain_db, chain)
            return end

        return (
            tuned(uhd.usrp_sink, options.tx_chains, options.tx_gain_db),
            tuned(uhd.usrp_source, options.rx_chains, options.rx_gain_db),
        )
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
    paced = blocks.throttle(SIZE, options.rate_hz)
    copies = blocks.repeat(SIZE, options.rx_chains)
    graph.connect(sink, paced, copies, blocks.stream_to_vector(SIZE, options.rx_chains), source)
    return sink, source


def build(options):
    graph = gr.top_block("fdtwin")
    sink, source = radio(graph, options)
    # No tags. A source connects, here to the driver, and a sink binds.
    taken = zeromq.pull_source(SIZE, options.tx_chains, options.tx_endpoint, TIMEOUT_MS, False, QUEUE)
    given = zeromq.push_sink(SIZE, options.rx_chains, options.rx_endpoint, TIMEOUT_MS, False, QUEUE)
    split = blocks.vector_to_streams(SIZE, options.tx_chains)
    join = blocks.streams_to_vector(SIZE, options.rx_chains)
    graph.connect(taken, split)
    for chain in range(options.tx_chains):
        graph.connect((split, chain), (sink, chain))
    for chain in range(options.rx_chains):
        graph.connect((source, chain), (join, chain))
    graph.connect(join, given)
    return graph, given.last_endpoint()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--tx-endpoint", default="tcp://127.0.0.1:5601")
    parser.add_argument("--rx-endpoint", default="tcp://127.0.0.1:5602")
    parser.add_argument("--tx-chains", type=int, default=2)
    parser.add_argument("--rx-chains", type=int, default=2)
    parser.add_argument("--rate-hz", type=float, default=150e3)
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--air", nargs=2, metavar=("OUT", "BACK"), help="a simulated air's two endpoints")
    which.add_argument("--uhd", metavar="ARGS", help="a USRP's address, such as addr=192.168.10.2")
    parser.add_argument("--if-hz", type=float, default=2e9, help="where the converters take the signal")
    parser.add_argument("--tx-gain-db", type=float, default=0.0)
    parser.add_argument("--rx-gain-db", type=float, default=0.0)
    options = parser.parse_args()
    if options.uhd == "":
        parser.error("--uhd needs the address of one device")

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
