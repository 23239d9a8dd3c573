"""A pulse as a Pulseq sequence of one RF block, written and read back by PyPulseq."""

import tempfile
from pathlib import Path

from torch import Tensor

from torchgpm.grid import Grid
from torchgpm.output.blocks import Blocks
from torchgpm.output.instrument import Instrument


class PulseqSequence(Instrument):
    title = "Pulseq sequence"
    raster: float = 1e-6
    blocks = Blocks(granularity=10)  # a block lasts a multiple of 10 µs
    resolution = 1.2e-5  # six digits of the peak, and seven of the shapes
    trace = 1e-11  # a shape is stored as differences, which the reader sums

    def write(self, controls: Tensor, grid: Grid) -> tuple[bytes, Tensor]:
        try:
            import pypulseq
        except ImportError as error:
            raise ImportError("a Pulseq file needs PyPulseq. Run pip install pypulseq") from error
        field, block = self.field(controls, grid), self.raster * self.blocks.granularity
        if len(field) % self.blocks.granularity:
            raise ValueError(
                f"granularity must be a multiple of {self.blocks.granularity} for a Pulseq block, but is "
                f"{self.request.blocks.granularity}"
            )
        # The library's defaults are global, and a user may have set dead times there.
        scanner = pypulseq.Opts(
            rf_raster_time=self.raster, block_duration_raster=block, rf_dead_time=0, rf_ringdown_time=0
        )
        sequence, read_back = pypulseq.Sequence(scanner), pypulseq.Sequence(scanner)
        pulse = pypulseq.make_arbitrary_rf(field, 0.0, no_signal_scaling=True, phase_offset=self.axis, system=scanner)
        sequence.add_block(pulse)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "pulse.seq")
            sequence.write(str(path))
            read_back.read(str(path))
            return path.read_bytes(), self.with_field(controls, grid, read_back.get_block(1).rf.signal)

    def instructions(self, controls: Tensor, grid: Grid) -> list[str]:
        offset = f", and its phase_offset of {self.degrees} belongs to it" if self.axis else ""
        return [
            f"One RF block of {grid.samples * self.hold(grid)} us, with a peak of "
            f"{self.hertz * self.full_scale(controls):.6g} Hz. Its signal is {self.convention}, in Hz{offset}."
        ]
