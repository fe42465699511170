"""A fixed number for each alarm, from which its addresses follow.

Building systems store these addresses. So add a new code at the end, and never move or remove one.
"""

_CODES = """
on_battery battery_low load_disconnected jar_at_cutoff edge_tripped order_unconfirmed
order_refused disconnect_failed string_open jar_dead jar_hot jar_overvoltage shorted_cell
charge_timeout charger_not_following charge_limited charger_fault test_failed thermal_runaway
float_current_high float_voltage float_outlier equalize_advised resistance_high
resistance_replace capacity_low capacity_replace weak_jar life_used ripple_voltage
ripple_current ripple_current_high bank_isolated bank_short bank_refused jar_sensor sense_wiring
string_sensor sensor_conflict current_sensor temperature_sensor mains_sensor bus_fault
source_fault output_fault stale offline slow_frames protection_fault bad_frames settings_differ
duplicate_edge duplicate_controller state_storage edge_storage spool_dropped history_delayed
history_dropped messages_dropped software_fault outlet_fault jar_warm ambient_high ambient_low
link_high ups_battery_bad reload_failed
"""

ALARM_NUMBERS = {code: number for number, code in enumerate(_CODES.split(), 1)}
