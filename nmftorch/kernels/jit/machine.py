"""The processor at hand: its vector width, and machine code for it, cached on disk."""

import contextlib
import functools
import hashlib
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import platformdirs
import torch

CACHE_LINE = 64  # bytes
_DIGEST_BYTES = 32


@dataclass(frozen=True)
class Processor:
    """What the kernels are compiled for."""

    name: str
    features: str
    vector_bytes: int
    registers: int
    #: Whether it multiplies pairs of bfloat16 as fast as single float32 numbers.
    fast_bfloat16: bool = False

    def lanes(self, dtype: torch.dtype) -> int:
        """How many numbers one vector holds."""
        return self.vector_bytes // dtype.itemsize


@functools.cache
def processor() -> Processor:
    """This processor, held to the vectors that torch uses (see ATEN_CPU_CAPABILITY)."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = dict(llvm.get_host_cpu_features())
    except RuntimeError:  # LLVM cannot ask this system
        features = {}
    return described(llvm.get_process_triple(), features, torch.backends.cpu.get_cpu_capability())


def described(triple: str, features: dict[str, bool], capability: str) -> Processor:
    """The processor with these features.

    A model's own name is never used: it implies features that a virtual machine may mask.
    """
    present = [f"+{name}" for name in sorted(features) if features[name]]
    absent = [f"-{name}" for name in sorted(features) if not features[name]]
    if not triple.startswith("x86_64"):
        return Processor("generic", ",".join(present + absent), 16, 32)
    if capability == "AVX512" and features.get("avx512f"):
        # Only AMD's have SSE4a. Intel's have the instruction for bfloat16 too, but it is slow.
        fast_bfloat16 = bool(features.get("avx512bf16") and features.get("sse4a"))
        chosen = [*absent, "-prefer-256-bit", *["+avx512bf16"] * fast_bfloat16]
        return Processor("x86-64-v4", ",".join(chosen), 64, 32, fast_bfloat16)
    if capability in ("AVX2", "AVX512") and features.get("avx2"):
        return Processor("x86-64-v3", ",".join(absent), 32, 16)
    return Processor("x86-64", "", 16, 16)


def cache_folder() -> Path:
    """Where machine code is kept: the user's cache, never the installed package."""
    return Path(os.environ.get("NMFTORCH_CACHE") or platformdirs.user_cache_dir("nmftorch"))


def load(source: str, optimise: bool = True) -> Any:
    """An execution engine that holds the LLVM IR `source` as machine code."""
    compiler = f"{llvm.llvm_version_info}{llvm.get_process_triple()}{optimise}"
    identity = f"{processor()}{compiler}{source}"
    path = cache_folder() / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.o"
    code = _read(path)
    if code is None:
        code = _compile(source, _target(optimise))
        _write(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(optimise))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


def _target(optimise: bool) -> Any:
    cpu = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu.name, cpu.features, opt=2 * optimise, jit=True)


def _compile(source: str, target: Any) -> bytes:
    """A trace is already lean, so LLVM's usual passes would double the time and gain nothing."""
    module = llvm.parse_assembly(source)
    module.triple, module.data_layout = llvm.get_process_triple(), str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # accumulators into registers
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return bytes(target.emit_object(module))


def _read(path: Path) -> bytes | None:
    """The cached code, unless it is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == digest else None


def _write(path: Path, code: bytes) -> None:
    """Cache the code if the folder allows it; compiling again is cheap."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
