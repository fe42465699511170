"""The site file: its sections, and the loader that explains what is wrong with one."""
