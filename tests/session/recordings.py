"""Reading a recording whole, and writing it again with changes."""

from dataclasses import replace

from hwif.recording import Read, Reader, Start, Writer


def contents(path):
    """The blocks, and the truth of each."""
    with Reader(path) as reader:
        reads = [entry for entry in reader if isinstance(entry, Read)]
    return [b for read in reads for b in read.blocks], [t.values for read in reads for t in read.truths]


def rewrite(source, name, change):
    """`change` takes a `Read` and gives the entries that stand for it."""
    with Reader(source) as reader, Writer(name) as writer:
        writer.begin(reader.header, next(reader))
        for entry in reader:
            for each in [entry] if isinstance(entry, Start) else change(entry):
                writer.add(each)
    return name


def without_truth(read):
    return [replace(read, truths=[])]
