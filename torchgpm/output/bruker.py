"""A pulse as a Bruker shape: JCAMP-DX, with an amplitude in percent and a phase in degrees for each sample."""

import numpy as np
from torch import Tensor

from torchgpm.grid import Grid
from torchgpm.output.instrument import Instrument


class BrukerShape(Instrument):
    title = "Bruker shape"
    resolution = 2e-6  # seven digits of a phase near 360°

    def full_scale(self, controls: Tensor) -> float:
        return self.request.full_scale or super().full_scale(controls)

    def write(self, controls: Tensor, grid: Grid) -> tuple[bytes, Tensor]:
        field, peak = self.field(controls, grid), self.hertz * self.full_scale(controls)
        percent = np.array([float(f"{value:.6E}") for value in 100 * abs(field) / peak])
        degrees = np.array([float(f"{value:.6E}") for value in np.angle(field, deg=True) % 360]) % 360
        degrees[percent == 0] = 0
        shares = percent / 100 * np.exp(1j * np.radians(degrees))
        lines = [
            "##TITLE= torchgpm pulse",
            "##JCAMP-DX= 5.00 Bruker JCAMP library",
            "##DATA TYPE= Shape Data",
            "##ORIGIN= torchgpm",
            "##OWNER= <torchgpm>",
            *(f"$$ {line}" for line in self.instructions(controls, grid)),
            f"$$ In the problem's units: duration {grid.duration:.17g}, full scale {self.full_scale(controls):.9g}.",
            *([f"$$ I is row {self.pair[0]} and Q is row {self.pair[1]}."] if len(self.pair) == 2 else []),
            f"##MINX= {percent.min():.6E}",
            f"##MAXX= {percent.max():.6E}",
            f"##MINY= {degrees.min():.6E}",
            f"##MAXY= {degrees.max():.6E}",
            # An optimized pulse has no one flip angle or bandwidth from which its power would follow.
            "##$SHAPE_EXMODE= None",
            "##$SHAPE_TOTROT= 0.000000E+00",
            "##$SHAPE_BWFAC= 0.000000E+00",
            f"##$SHAPE_INTEGFAC= {abs(shares.mean()):.6E}",
            "##$SHAPE_MODE= 0",
            f"##NPOINTS= {grid.samples}",
            "##XYPOINTS= (XY..XY)",
            *(f"{amplitude:.6E}, {phase:.6E}" for amplitude, phase in zip(percent, degrees, strict=True)),
            "##END=",
            "",
        ]
        return "\n".join(lines).encode("ascii"), self.with_field(controls, grid, peak * shares)

    def instructions(self, controls: Tensor, grid: Grid) -> list[str]:
        peak = self.hertz * self.full_scale(controls)
        lines = [
            f"Duration: {grid.duration * self.request.unit * 1e6:.9g} us.",
            f"Peak power: 100% is an RF field of {peak:.9g} Hz,",
            f"at which a hard 90 degree pulse takes {1e6 / (4 * peak):.6g} us.",
            f"The phase is that of {self.convention}.",
        ]
        if self.axis:
            lines.append(f"Play it with a pulse phase of {self.degrees}, which the cost assumes.")
        return lines
