"""Runs the example's USRP branch in real GNU Radio, with a mock in the place of gr-uhd. No device is opened.

    /usr/bin/python3 mock_usrp.py SYMBOLS_PER_SEND [the flowgraph's options]

It prints, as JSON, the tags that the sink got and the ticks of the samples that reached the driver's end.
"""

import importlib.util
import json
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import gnuradio
import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

EXAMPLE = Path(__file__).resolve().parents[4] / "resources" / "gnuradio" / "flowgraph.py"
# The receiver's two runs of samples, as (first tick after its start, count). An overflow lies between them.
RUNS = (3, 3000), (3700, 9000)
clock = SimpleNamespace(now_s=1000.25)


class Tuned:
    def set_samp_rate(self, rate_hz):
        self.rate_hz = 200e6 / min(round(200e6 / rate_hz), 1024)

    def get_samp_rate(self):
        return self.rate_hz

    def set_center_freq(self, frequency_hz, chain):
        pass

    set_gain = set_center_freq

    def set_start_time(self, start):
        self.start_tick = start[0] * round(self.rate_hz) + round(start[1] * self.rate_hz)

    def get_time_now(self):
        return SimpleNamespace(get_real_secs=lambda: clock.now_s)


class Sink(gr.sync_block, Tuned):
    def __init__(self, address, chains):
        gr.sync_block.__init__(self, "sink", [np.complex64] * chains, None)
        self.tags, self.samples = [], []

    def work(self, inputs, outputs):
        # As gr-uhd does, it reads the tags of its first input only.
        for tag in self.get_tags_in_window(0, 0, len(inputs[0])):
            key = pmt.symbol_to_string(tag.key)
            if key == "tx_time":
                whole, part = (pmt.tuple_ref(tag.value, index) for index in (0, 1))
                self.tags.append([tag.offset, key, [pmt.to_uint64(whole), pmt.to_double(part)]])
            else:
                self.tags.append([tag.offset, key, pmt.to_bool(tag.value)])
        self.samples += inputs[1].real.tolist()
        return len(inputs[0])


class Source(gr.sync_block, Tuned):
    """Each sample holds its own tick, counted from the start time."""

    def __init__(self, address, chains):
        gr.sync_block.__init__(self, "source", None, [np.complex64] * chains)
        self.runs, self.done = list(RUNS), 0

    def work(self, inputs, outputs):
        if not self.runs:
            time.sleep(0.01)
            return 0
        first, length = self.runs[0]
        count = min(len(outputs[0]), length - self.done, 997)
        for chain, out in enumerate(outputs):
            out[:count] = first + self.done + np.arange(count)
            if not self.done:
                whole, part = divmod(self.start_tick + first, round(self.rate_hz))
                stamp = pmt.make_tuple(pmt.from_uint64(whole), pmt.from_double(part / self.rate_hz))
                self.add_item_tag(chain, self.nitems_written(chain), pmt.intern("rx_time"), stamp)
        self.done += count
        if self.done == length:
            self.runs, self.done = self.runs[1:], 0
        return count


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def main():
    gnuradio.uhd = sys.modules["gnuradio.uhd"] = SimpleNamespace(
        usrp_sink=Sink,
        usrp_source=Source,
        stream_args=lambda cpu_format, channels: len(channels),
        time_spec=lambda whole, part: (whole, part),
    )
    spec = importlib.util.spec_from_file_location("flowgraph", EXAMPLE)
    flowgraph = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(flowgraph)
    options = flowgraph.parse(["--uhd", "mock", "--rx-endpoint", "tcp://127.0.0.1:*", *sys.argv[2:]])
    count, size = int(sys.argv[1]) * options.samples_per_symbol, 2 * gr.sizeof_gr_complex

    sending, listening, heard = gr.top_block(), gr.top_block(), blocks.vector_sink_c(2)
    data = blocks.vector_source_c([], vlen=2)
    out = zeromq.push_sink(size, 1, "tcp://127.0.0.1:*")
    sending.connect(data, out)
    options.tx_endpoint = out.last_endpoint()
    graph, rx_endpoint = flowgraph.build(options)
    listening.connect(zeromq.pull_source(size, 1, rx_endpoint), heard)
    listening.start()
    graph.start()
    sink = graph.kept[0]
    # Seconds after the start, then in good time, then after the transmitter has run dry.
    for index, now_s in enumerate((1007.5, 1007.501, 1009.0)):
        clock.now_s, last = now_s, (index + 1) * count
        data.set_data(np.repeat(np.arange(last - count, last) + 1.0, 2).astype(complex).tolist())
        data.rewind()
        sending.run()
        until(lambda last=last: sink.samples[-1:] == [last])
    until(lambda: len(heard.data()) and heard.data()[-1].real > sum(RUNS[-1]) - 200)
    for running in (graph, listening):
        running.stop()
        running.wait()
    ticks = np.real(heard.data()[::2]).tolist()
    print(json.dumps({"tags": sink.tags, "sent": sink.samples, "heard": ticks, "opened": sink.start_tick}))


if __name__ == "__main__":
    main()
