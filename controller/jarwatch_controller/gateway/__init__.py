"""The gateway: a read-only server of Modbus TCP, SNMP and BACnet/IP for building systems.

It is a process of its own and meets the controller only over MQTT, so no poll can delay an order.
`feed` turns MQTT messages into a `snapshot` of each cabinet. `points` is the one table of what can
be read from a snapshot. `modbus`, `snmp` and `bacnet` each serve that table, and `app` starts those
that the site file asks for.
"""
