"""One cabinet's decisions: frames, ticks and commands in, messages out. No I/O and no clock.

`cabinet` does what all cabinets share: `frame_order`, `alarms` and the published state. It leaves
the rest to a `CabinetLogic`, of which there are two: `ups` and `switched_bank`.
`catch_up` replays missed frames, and `saved_strings` fits the saved state to the site file.
"""

from jarwatch_controller.cabinet.cabinet import Cabinet as Cabinet
