"""The edge of a switched bank: its verdict on each battery, its gate and its relays."""
