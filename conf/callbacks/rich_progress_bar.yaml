# Lightning's bar for each batch, in place of harhmm's for each epoch.
rich_progress_bar:
  _target_: lightning.pytorch.callbacks.RichProgressBar
