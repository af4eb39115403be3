"""Compile the Triton kernels for real GPUs, and print what `ptxas` says of each as JSON.

Arguments are CAPABILITY:STATES:DTYPE, with `:varying` for matrices by sequence or by step, and
`:band` for a transcript whose nodes have STATES sources.
It needs a process without Triton's interpreter.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget

from harhmm.inference._backends.problem import BandGraph
from harhmm.inference._backends.triton import band, log_space, scaled
from harhmm.inference._backends.triton.steps import layout, register_limit

SIZES = ("steps", "states", "runs", "n_matrices", "n_states")
KINDS = {
    "lengths": "*i64",
    "paths": "*i64",
    "bounds": "*i64",
    "backpointers": "*i32",
    "mixing": "*i32",
    "probabilities": "*fp32",
}


def facts(kernel, constants, capability, states, dtype):
    in_band = kernel.__module__ == band.__name__
    constants = constants | (band.layout(states) if in_band else layout(kernel, states))
    options = {"num_warps": constants.pop("num_warps")} | register_limit()
    if states == 1:  # a launch turns each integer that is 1 into a constant
        constants |= {name: 1 for name in SIZES if name in kernel.arg_names}
    in_floats = kernel.__module__ == scaled.__name__
    narrow = ["emissions", "posteriors", "ratios", "filtered", "predicted", "transposed"]
    narrow += ["final", "out"] * (in_floats and kernel is not scaled.forward)
    kinds = KINDS | dict.fromkeys(SIZES, "i32") | dict.fromkeys(narrow, f"*{dtype}")
    kinds |= dict.fromkeys(BandGraph._fields if in_band else (), "*i64")
    kinds |= dict.fromkeys(constants, "constexpr")
    signature = {name: kinds.get(name, "*fp64") for name in kernel.arg_names}
    # A launch also tells the compiler which addresses and sizes are multiples of 16.
    aligned = {
        (position,): [["tt.divisibility", 16]]
        for position, (name, kind) in enumerate(signature.items())
        if kind.startswith("*") or (name == "states" and states % 16 == 0)
    }
    source = triton.compiler.ASTSource(kernel, signature, constants, aligned)
    code = triton.compile(source, GPUTarget("cuda", capability, 32), options).asm
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "k.ptx").write_text(code["ptx"])
        target = re.search(r"\.target (\w+)", code["ptx"])[1]
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={target}", "k.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    family = "scaled" if in_floats else "logs"
    return {
        "kernel": f"{family} {kernel.__name__} {target} {states} {dtype}",
        "spilled": sum(map(int, re.findall(r"(\d+) bytes spill", log))),
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        # Each thread runs these, so at 128 states one pass over the matrix is 64 or more.
        "float64_operations": len(re.findall(r"^\s*(?!ld|st|mov)[\w.]+\.f64\b", code["ptx"], re.M)),
        "exponentials": code["ptx"].count("ex2."),
    }


for case in sys.argv[1:]:
    capability, states, name, *varying = case.split(":")
    exp_dtype = getattr(tl, name)
    kernels = [
        (log_space.forward, {"EXP_DTYPE": exp_dtype, "MAXIMISE": False, "STORE_ALL": True}),
        (log_space.forward, {"EXP_DTYPE": exp_dtype, "MAXIMISE": True, "STORE_ALL": False}),
        (log_space.backward, {"EXP_DTYPE": exp_dtype, "COUNTS": True}),
        (log_space.viterbi, {}),
    ]
    variation = {"VARIES": 1} if varying else {"VARIES": 0, "n_matrices": 1}
    kernels = [(kernel, constants | variation) for kernel, constants in kernels]
    if name == "float32" and not varying and int(states) <= 128:
        kernels += [
            (scaled.forward, {"STORE_ALL": True}),
            (scaled.backward, {"COUNTS": True}),
            (scaled.counts, {}),
            (scaled.predict, {}),
        ]
    if varying == ["band"]:
        kernels = [
            (k, {"MAXIMISE": m}) for k in (band.forward, band.backward) for m in (False, True)
        ]
    for kernel, constants in kernels:
        print(
            json.dumps(facts(kernel, constants, int(capability), int(states), exp_dtype)),
            flush=True,
        )
