"""Read the plant's terminals as real channels would: noisy, one after another, and some faulty."""

from random import Random

from tests.campaign.product import product
from tests.campaign.slow_source import SlowSource

NOISE_RATE_C, NOISE_C = 0.0001, 0.03
"""One standard deviation of a current and of a temperature."""


def electrical(terminals):
    """For each string, the true current, the string's voltage, and then its jars'."""
    return {name: [s.current_a, s.across_v, *s.jar_v] for name, s in terminals.strings.items()}


def wire_jars(fault, jars):
    """The indices of the two jars that share a loose sense wire; none in a string of one."""
    first = min(fault.jar - 1, jars - 2)
    return (first, first + 1) if jars > 1 else ()


class Sensors:
    def __init__(self, scenario):
        self._scenario = scenario
        self._gauss = Random(f"sensors {scenario.seed}").gauss
        self._random = random = Random(f"faults {scenario.seed}")
        self._ages_s = {}
        """How long before its frame each channel is read, in the order of `electrical`."""
        for name, jars in scenario.settings["strings"].items():
            shares = [random.random(), random.random(), *(1 - n / jars for n in range(jars))]
            self._ages_s[name] = [scenario.skew_s * share for share in shares]
        self._previous = None
        self._frozen = {}
        self._slow = scenario.source and SlowSource(scenario.source)
        self.strings = {}
        """The fields of each string in the latest frame."""

    def read(self, terminals, now_s, faults, begun, before_change):
        """A frame's measured fields.

        `begun` holds the happenings that are new. If the load or mains has changed since the last
        frame, `before_change` holds the `electrical` values from just before that.
        """
        scenario, gauss = self._scenario, self._gauss
        noise_v = scenario.noise_v * scenario.profile["cells"]
        noise_a = NOISE_RATE_C * scenario.profile["capacity_ah"]
        self.strings = {}
        for name, values in self._sample(terminals, now_s, before_change).items():
            current_a, string_v, *jar_v = values
            self.strings[name] = {
                "current_a": gauss(current_a * scenario.current_gain, noise_a),
                "voltage_v": gauss(string_v * scenario.string_gain, noise_v * len(jar_v) ** 0.5),
                "jar_v": [gauss(voltage_v, noise_v) for voltage_v in jar_v],
                "jar_c": [gauss(jar_c, NOISE_C) for jar_c in terminals.strings[name].jar_c],
            }
        fields = {"ambient_c": gauss(terminals.ambient_c, NOISE_C), "mains": terminals.mains}
        for fault in faults:
            if fault.kind == "mains":
                fields["mains"] = fault.value
            elif fault.kind != "spike" or fault in begun:
                self._falsify(self.strings[fault.string], fault, now_s)
        if self._slow:
            hangs = any(fault.kind == "hang" for fault in faults)
            self.strings = {
                name: self._slow.report(name, fresh, now_s, mains=terminals.mains, hangs=hangs)
                for name, fresh in self.strings.items()
            }
        if any(fault.kind == "bus" for fault in faults):
            self.strings = {name: {} for name in self.strings}
            fields = {"faults": {"bus_fault": "down"}}
        if not scenario.has_mains_input:
            fields.pop("mains", None)
        fields["strings"] = [product.StringFrame(id=n, **s) for n, s in self.strings.items()]
        return fields

    def _sample(self, terminals, now_s, before_change):
        """Each channel's true value at the moment when it is read."""
        latest = electrical(terminals)
        previous, self._previous = self._previous, (now_s, latest)
        if not self._scenario.skew_s or previous is None:
            return latest
        change_age_s, dt_s, sampled = self._random.random(), now_s - previous[0], {}
        for name, values in latest.items():
            ages_s, earlier = self._ages_s[name], previous[1][name]
            if before_change:
                channels = zip(values, before_change[name], ages_s, strict=True)
                values = [old if age_s > change_age_s else new for new, old, age_s in channels]
            elif abs(earlier[0] - values[0]) < 0.1 * abs(values[0]):  # No relay has moved.
                channels = zip(values, earlier, ages_s, strict=True)
                values = [new + (old - new) * age_s / dt_s for new, old, age_s in channels]
            sampled[name] = values
        return sampled

    def _falsify(self, string, fault, now_s):
        jar_v = string["jar_v"]
        match fault.kind:
            case "jar" | "probe":
                readings = string["jar_v" if fault.kind == "jar" else "jar_c"]
                readings[fault.jar - 1] = self._misread(readings[fault.jar - 1], fault, now_s)
            case "string" | "current":
                key = "voltage_v" if fault.kind == "string" else "current_a"
                string[key] = self._misread(string[key], fault, now_s)
            case "wire":
                shift_v = self._misread(0.0, fault, now_s)
                for index, sign in zip(wire_jars(fault, len(jar_v)), (-1, 1), strict=False):
                    jar_v[index] = jar_v[index] and jar_v[index] + sign * shift_v
            case "spike":
                string["jar_v"] = [voltage_v and voltage_v * fault.value for voltage_v in jar_v]
                string["voltage_v"] = string["voltage_v"] and string["voltage_v"] * fault.value

    def _misread(self, reading, fault, now_s):
        match fault.shape:
            case "stuck":
                return fault.value
            case _ if reading is None:
                return None
            case "frozen":
                return self._frozen.setdefault(fault, reading)
            case "gain":
                return reading * fault.value
            case "step":
                return reading + fault.value
            case "drift":
                return reading + fault.value * (now_s - fault.from_s)
            case "flicker":
                return reading + fault.value * (self._random.random() < 0.5)
            case "noisy":
                return self._random.gauss(reading, fault.value)
        raise ValueError(f"{fault} has no known shape")
