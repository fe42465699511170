"""When the load may be dropped. The edge and the controller both decide with this package.

It is pure: it does no I/O and reads no clock. Its thresholds are all in `thresholds`.

THEORY OF OPERATION

Dropping the load means a disconnect or the shutdown signal, because halted servers cannot be
called back. Both are decided on valid voltages only. A frame goes through four steps.

1. Check each string's voltages (`voltages`). Each jar is measured twice: directly, and as the
   string less the other jars. The `mismatch` is the string's voltage less the sum of the jars.
   - If there is no mismatch, all channels are valid.
   - If there is one, then one channel is faulty. `proofs` names it where it can: it froze, it
     stepped alone, or it showed what no jar under load can do. That jar then takes its other
     measurement, until the mismatch is gone.
   - Without proof, the check takes the explanation that keeps the load on. It also gives the
     *worst case*: the lowest that a jar is at if the other explanation is the true one.
   - A loose sense wire makes no mismatch: it moves two neighbours in opposite directions.
     `sense_wires` finds it and takes the shift out again.
   - A bought monitor or a UPS gives slow and coarse readings. `slow_sources` makes scans of them.

2. Check the current and the temperatures (`currents`, `temperatures`), and find the power source
   (`power_source`). They set each string's cutoff voltage (`limits`). An open string gives no
   current, so it has no cutoff (`continuity`). `string_check` runs steps 1 and 2 for one string,
   and `frame_check` joins the strings into a `Reading`.

3. Compare the jars with the cutoff (`cutoff`). A jar is under its cutoff when
   - its valid voltage is, or
   - the worst case is, and the voltages show the end of a discharge (`knee`).
   Time under the cutoff adds up, and slowly leaks away. At `confirm_s` the cutoff is reached.

4. Choose the action (`policy`): signal the servers, disconnect, or restore.

WHY ONE FAULT DOES NOT FOOL IT

A channel that reads too low does not drop the load, because the higher measurement counts until
it is proved faulty. One that reads too high does not hide a weak jar, because it is either proved
faulty, or the knee shows. Where a string has no channel of its own, or after a first fault, a jar
has one measurement left, and that one is trusted. docs/safety.md states the guarantee, its limits
and how often they were met in simulation. `known_faults` keeps what is proved across a restart.
"""
