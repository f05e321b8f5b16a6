#!/bin/sh
# Fills a folder with the stack's secrets, once: each from its variable, or else at random.
# InfluxDB and Grafana take their logins only at their first start, so a secret that exists is kept.
set -eu
folder=$1

keep() {
    [ -s "$folder/$1" ] && return
    printf '%s' "${2:-$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')}" >"$folder/$1"
    chmod 444 "$folder/$1" # each image reads it as a user of its own
}

keep influx-token "${INFLUX_TOKEN:-}"
keep influx-password "${INFLUX_PASSWORD:-}"
keep grafana-password "${GRAFANA_PASSWORD:-}"
