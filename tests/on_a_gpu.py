"""Run commands of `harhmm`, given as JSON, on the made-up device; print a line of JSON for each."""

import contextlib
import json
import sys
import traceback

import fake_gpu
import warm  # noqa: F401
from fake_gpu import LAUNCHES, OPERATIONS, WAITS
from synthetic import without_pictures

from harhmm.cli import main
from harhmm.experiments import _check
from harhmm.inference import Trellis
from harhmm.training._callbacks import EpochLog

steps, launched, decoded_on = [], {}, set()


def before_a_step(log, *_):
    log.waits, log.operations = WAITS.copy(), OPERATIONS.total()


def before_the_optimizer(log, *_):
    log.launched = OPERATIONS.total() - log.operations


def after_a_step(log, trainer, module, outputs, batch, index):
    # A stage's first step may look at how its emission is called, and EM's last takes the M step.
    is_first = not (index or trainer.current_epoch)
    if is_first or (trainer.is_last_batch and not module.automatic_optimization):
        return
    if not module.automatic_optimization:
        before_the_optimizer(log)
    steps.append(list((WAITS - log.waits).elements()))
    launched[log] = log.launched


def decoding(trellis, *arguments, decode=Trellis.decode):
    decoded_on.add(trellis.log_initial.device.type)
    return decode(trellis, *arguments)


EpochLog.on_train_batch_start, EpochLog.on_train_batch_end = before_a_step, after_a_step
EpochLog.on_after_backward = before_the_optimizer
Trellis.decode = decoding
_check.STATES, _check.MODELS = (3,), {"a GRU": _check.MODELS["a GRU"]}  # for a short check
with fake_gpu.plugged_in(), without_pictures():
    for command in json.loads(sys.argv[1]):
        for record in (steps, launched, decoded_on, LAUNCHES):
            record.clear()
        error = None
        if "apple" in command[-1]:
            fake_gpu.become_apples()
        try:
            with contextlib.redirect_stdout(sys.stderr):
                main(command)
        except (Exception, SystemExit):
            error = traceback.format_exc(-6)
        facts = {"waits": max(steps, key=len, default=None), "decoded_on": sorted(decoded_on)}
        facts["launched"] = list(launched.values())
        print(json.dumps({"error": error, "operations": list(LAUNCHES), **facts}), flush=True)
