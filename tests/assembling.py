"""Compile CUDA source with the installed NVRTC, which needs no card, and measure the code."""

import ctypes
import functools
import hashlib
import json
import os
import re
from typing import NamedTuple

from rdsim_kernels.cpu.cache import cache_folder

_INSTRUCTION_BYTES = 16


class Code(NamedTuple):
    registers: int
    spilled_bytes: int
    instructions: int  # of machine code, with the paths that are seldom taken
    ptx: str


@functools.cache
def _nvrtc():
    from cuda.pathfinder import load_nvidia_dynamic_lib  # as CuPy finds it

    return ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)


def assemble(source, architecture=90):
    nvrtc = _nvrtc()
    major, minor = ctypes.c_int(), ctypes.c_int()
    nvrtc.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    key = f"{major.value}.{minor.value} {architecture} {source}"
    file = cache_folder() / "emulated" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.json"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(f".{os.getpid()}")
        unfinished.write_text(json.dumps(_compiled(source, architecture)))
        unfinished.replace(file)
    return Code(*json.loads(file.read_text()))


def binary(source, architecture=90):
    """Return the assembler's report, the PTX and the CUBIN."""
    nvrtc, program = _nvrtc(), ctypes.c_void_p()
    assert not nvrtc.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None
    )
    words = [f"-arch=sm_{architecture}", "-ftz=true", "--ptxas-options=-v"]  # CuPy too flushes
    options = (ctypes.c_char_p * len(words))(*map(str.encode, words))
    status = nvrtc.nvrtcCompileProgram(program, len(words), options)

    def part(name):
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size))
        found = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{name}")(program, found)
        return found.raw

    log = part("ProgramLog").decode()
    assert status == 0, log
    ptx, cubin = part("PTX").decode(), part("CUBIN")
    nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
    return log, ptx, cubin


def _compiled(source, architecture):
    log, ptx, cubin = binary(source, architecture)
    spills = re.findall(r"(\d+) bytes spill", log)
    assert spills, log
    registers = int(re.search(r"Used (\d+) registers", log)[1])
    return Code(registers, sum(map(int, spills)), _code_bytes(cubin) // _INSTRUCTION_BYTES, ptx)


def _code_bytes(elf):
    """Return the size of the executable sections of a 64-bit ELF file."""

    def number(start, size=8):
        return int.from_bytes(elf[start : start + size], "little")

    table, step, count = number(0x28), number(0x3A, 2), number(0x3C, 2)
    headers = range(table, table + step * count, step)
    return sum(number(header + 0x20) for header in headers if number(header + 8) & 4)
