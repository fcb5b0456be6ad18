"""A driver that claims to radiate, shows its TX switch in a file, and misbehaves when a file says so."""

from dataclasses import replace

from tests.hwif.drivers.rig import Bench, BenchSettings


class Lamp(Bench):
    def __init__(self, settings, folder):
        self.folder = folder
        super().__init__(BenchSettings())
        self.declared = replace(
            self.declared, radiates=True, clocks=("lockstep", "realtime")[: settings["clocks"]]
        )

    def show(self):
        with open(self.folder / "tx", "a") as file:
            file.write("01"[self.tx_on])

    def set_tx(self, on):
        super().set_tx(on)
        self.show()

    def stop(self):
        super().stop()
        self.show()

    def block(self):
        if (self.folder / "crash").exists():
            raise OSError("the cable fell out")
        return replace(super().block(), clipped=(self.folder / "clip").exists())
