"""From LLVM text to code for a processor or a GPU, by way of a cache on disk."""

import contextlib
import functools
import hashlib
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import llvmlite
import llvmlite.binding as llvm

from jaxkin.runtime.backends.llvm.vectors import Processor

# The attributes keep LLVM from splitting 512-bit vectors. Of the metadata, !0 marks what never
# changes, and !1 a branch that is hardly ever taken.
_COMMON = """
attributes #0 = { nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512" }
!0 = !{}
!1 = !{!"branch_weights", i32 1, i32 100000}
"""


@functools.cache
def target_machine(processor: Processor) -> Any:
    """No passes on the text, and level 1 for a CPU: more takes far longer, and gains nothing.

    For a GPU level 0 keeps the order that was chosen for its registers. The driver optimises.
    """
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    level = 0 if processor.is_gpu else 1
    # Windows may put code and data over 2 GB apart, which the small model cannot reach.
    # On Windows, code and data may lie over 2 GB apart.
    model = "large" if "windows" in processor.triple else "small"
    return llvm.Target.from_triple(processor.triple).create_target_machine(
        processor.name, processor.features, opt=level, reloc="pic", codemodel=model
    )


def machine_code(text: str, processor: Processor) -> bytes:
    """The object file for a module's text or, for a GPU, its PTX."""
    machine = target_machine(processor)
    with llvm.create_context() as context, llvm.parse_assembly(_COMMON + text, context) as module:
        module.triple, module.data_layout = processor.triple, str(machine.target_data)
        module.verify()
        if processor.is_gpu:
            return machine.emit_assembly(module).encode()
        return machine.emit_object(module)


def digest(*parts: Any) -> bytes:
    return hashlib.sha256("\0".join(map(str, parts)).encode()).digest()


def _cache_file(text: str, processor: Processor) -> Path | None:
    """Beside JAX's own compiled programs, if those are kept in a local directory."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    key = digest(_COMMON, text, processor, llvmlite.__version__, llvm.llvm_version_info)
    return Path(folder, "kernels", key.hex())


def cached_code(text: str, processor: Processor) -> bytes:
    """A file starts with its checksum, so that a damaged one is made again and never run."""
    path = _cache_file(text, processor)
    if path is None:
        return machine_code(text, processor)
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(path.name.encode() + stored[32:]).digest():
            return stored[32:]
    code = machine_code(text, processor)
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            partial = Path(folder, path.name)
            partial.write_bytes(hashlib.sha256(path.name.encode() + code).digest() + code)
            os.replace(partial, path)
    return code
