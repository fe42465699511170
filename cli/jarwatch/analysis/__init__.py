"""Work that needs no running site: analysing and replaying logs, and sums."""
