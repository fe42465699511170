#!/bin/bash
# The InfluxDB image runs this once, after it has made the organisation and the bucket.
set -euo pipefail

recent=$DOCKER_INFLUXDB_INIT_BUCKET_ID
lifetime=$(influx bucket create --name jarwatch/lifetime --retention 0 \
    --shard-group-duration 52w --hide-headers | cut -f 1)

# Map the two buckets to retention policies of one database, so that InfluxQL can query them.
influx v1 dbrp create --db jarwatch --rp autogen --bucket-id "$recent" --default
influx v1 dbrp create --db jarwatch --rp lifetime --bucket-id "$lifetime"

# Anyone who can open a dashboard can send any query, so Grafana's login can only read.
influx v1 auth create --username grafana \
    --password "$(cat /run/jarwatch/influxdb/grafana-password)" \
    --read-bucket "$recent" --read-bucket "$lifetime"

# The controller writes history, and reads it back for an export. It has no admin rights.
password=$(cat /run/jarwatch/influxdb/controller-password)
[ -z "$password" ] || influx v1 auth create --username controller --password "$password" \
    --read-bucket "$recent" --read-bucket "$lifetime" \
    --write-bucket "$recent" --write-bucket "$lifetime"
