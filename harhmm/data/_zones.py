"""Put a recording's clock into the time zone where the device was worn."""

from harhmm._errors import InputError
from harhmm.data._recording import Recording


def in_time_zone(recording: Recording, zone: str | None) -> Recording:
    """Return the recording with a clock that shows the local time of `zone`."""
    if zone is not None:
        raise InputError("time_zone is not supported yet")
    return recording
