"""SNMP. `ups_mib` and `site_mib` say what is served, and import no SNMP library."""
