"""Run commands of `harhmm`, given as JSON, on the made-up device; print a line of JSON for each."""

import contextlib
import json
import sys
import traceback

import fake_gpu
import warm  # noqa: F401
from fake_gpu import LAUNCHES, WAITS
from synthetic import without_pictures

from harhmm.cli import main
from harhmm.inference import Trellis
from harhmm.training._callbacks import EpochLog

steps, decoded_on = [], set()


def before_a_step(log, *_):
    log.waits = WAITS.copy()


def after_a_step(log, trainer, module, *_):
    if module.automatic_optimization:
        steps.append(list((WAITS - log.waits).elements()))


def decoding(trellis, *arguments, decode=Trellis.decode):
    decoded_on.add(trellis.log_initial.device.type)
    return decode(trellis, *arguments)


EpochLog.on_train_batch_start, EpochLog.on_train_batch_end = before_a_step, after_a_step
Trellis.decode = decoding
with fake_gpu.plugged_in(), without_pictures():
    for command in json.loads(sys.argv[1]):
        for record in (steps, decoded_on, LAUNCHES):
            record.clear()
        error = None
        if "apple" in command[-1]:
            fake_gpu.become_apples()
        try:
            with contextlib.redirect_stdout(sys.stderr):
                main(command)
        except (Exception, SystemExit):
            error = traceback.format_exc(-6)
        # A model's first step may look at how its emission is called.
        facts = {"waits": max(steps[1:], key=len, default=None), "decoded_on": sorted(decoded_on)}
        print(json.dumps({"error": error, "operations": list(LAUNCHES), **facts}), flush=True)
