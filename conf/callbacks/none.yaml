# No callbacks. Add any as callbacks.NAME._target_=CLASS.
