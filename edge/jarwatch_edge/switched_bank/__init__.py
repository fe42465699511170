"""The edge's part of a switched bank: the state of each battery, the gate and the relays."""
