"""What AC ripple does to a floating jar: the makers' limits, the heat, and the cost in life.

All values are RMS. The heat is taken to be ohmic, which holds while the ripple keeps each cell
between its open-circuit voltage and its highest float voltage.
"""

from jarwatch_schemas.profile import Profile

VOLTAGE_LIMIT_PCT = 0.5
HEAT_TRANSFER_W_PER_M2_C = 4.6
"""From a jar's case to still air."""

# A typical 12 V, 100 Ah AGM jar. It is scaled to replace figures that a profile leaves out.
_TYPICAL_CELLS, _TYPICAL_AH, _TYPICAL_MOHM, _TYPICAL_M2 = 6, 100.0, 3.0, 0.27


def voltage_limit_v(float_v: float) -> float:
    """Makers allow 0.5% of the float voltage, of a jar or of a string alike."""
    return float_v * VOLTAGE_LIMIT_PCT / 100


def current_limit_a(capacity_ah: float) -> float:
    """Makers allow C/20. A ripple within the voltage limit can still be far beyond this."""
    return capacity_ah / 20


def ripple_current_a(ripple_v: float, resistance_mohm: float, jars: int = 1) -> float:
    """Ohm's law, for `ripple_v` across `jars` in series of `resistance_mohm` each."""
    return ripple_v / (jars * resistance_mohm / 1000)


def heating_w(ripple_a: float, resistance_mohm: float) -> float:
    """The I²R loss in one jar."""
    return ripple_a**2 * resistance_mohm / 1000


def case_area_m2(size_mm: tuple[float, float, float]) -> float:
    """All six faces of a jar."""
    length, width, height = size_mm
    return 2 * (length * width + length * height + width * height) / 1e6


def temperature_rise_c(heat_w: float, area_m2: float) -> float:
    """How far above the air a steady loss holds a jar."""
    return heat_w / (area_m2 * HEAT_TRANSFER_W_PER_M2_C)


def ageing_factor(warmer_c: float, halving_c: float = 10.0) -> float:
    """How much faster a warmer jar ages: Arrhenius's law, as a doubling for each `halving_c`."""
    return float(2 ** min(warmer_c / halving_c, 64))


def life_lost_pct(rise_c: float, halving_c: float = 10.0) -> float:
    """The part of its life that a lasting rise in temperature costs a jar."""
    return 100 * (1 - 1 / ageing_factor(rise_c, halving_c))


def jar_resistance_mohm(profile: Profile) -> float:
    """The maker's figure, or else a typical one for a jar of this size."""
    scale = profile.cells / _TYPICAL_CELLS * _TYPICAL_AH / profile.capacity_ah
    return profile.resistance_mohm or _TYPICAL_MOHM * scale


def jar_area_m2(profile: Profile) -> float:
    """From the maker's dimensions, or else from a volume that goes with the stored energy."""
    if profile.size_mm:
        return case_area_m2(profile.size_mm)
    volume = profile.cells / _TYPICAL_CELLS * profile.capacity_ah / _TYPICAL_AH
    return float(_TYPICAL_M2 * volume ** (2 / 3))
