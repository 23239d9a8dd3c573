"""Taking a pulse out of the package: an independent check, QuTiP's objects, and an instrument's files."""

from torchgpm.output.exporting import Export, export
from torchgpm.output.qutip_form import to_qutip
from torchgpm.output.verification import Verification, verify

__all__ = ["Export", "Verification", "export", "to_qutip", "verify"]
