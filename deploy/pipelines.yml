# What the `pipeline` service of docker-compose.yml runs. PIPELINE picks one.
services:
  # Replays the synthetic market, and exits.
  demo:
    command: [demo, --name, demo]
    restart: on-failure

  # Controls the sites of deploy/sites on live prices.
  live:
    command: [run, --site, /sites]
    restart: unless-stopped
    stop_grace_period: 1m
    environment:
      TIDEWATT_MONITOR: 0.0.0.0:9464
    ports:
      - 127.0.0.1:9464:9464
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/healthz', timeout=5)"]
      interval: 15s
      timeout: 10s
      start_period: 1m
