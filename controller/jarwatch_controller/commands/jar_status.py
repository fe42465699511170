"""Each jar's readings and health, for the reply to `status`."""

from jarwatch_controller.cabinet import Cabinet
from jarwatch_schemas.commands import JarStatus
from jarwatch_schemas.messages import Status


def jar_statuses(cabinet: Cabinet) -> list[JarStatus]:
    """Readings are given only while frames are live. What was learnt is given at any time."""
    reading, monitor = cabinet.logic.reading, cabinet.logic.monitor
    strings = reading.strings if reading and cabinet.status is Status.ONLINE else ()
    readings = {
        (string.id, jar): {"voltage_v": voltage_v, "temperature_c": heat_c}
        for string in strings
        for jar, (voltage_v, heat_c) in enumerate(zip(string.jar_v, string.jar_c, strict=True), 1)
    }
    judged = monitor.health.report().jars if monitor else []
    health = {(jar.string, jar.jar): vars(jar) for jar in judged}
    return [
        JarStatus.model_validate(
            {"string": string, "jar": jar}
            | readings.get((string, jar), {})
            | health.get((string, jar), {})
        )
        for string, jars in cabinet.spec.settings.strings.items()
        for jar in range(1, jars + 1)
    ]
