# Any argument of lightning.Trainer may be given as trainer.NAME=VALUE.
accelerator: cpu
devices: 1
