# Each query gives one series for each live site. Its last value decides. Replays raise no alert.
apiVersion: 1

groups:
  - orgId: 1
    name: sites
    folder: tidewatt
    interval: 1m
    rules:
      - uid: tidewatt-stale-prices
        title: Stale prices
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ .Labels.site }} has no fresh price, so its battery rests."
        condition: firing
        noDataState: OK
        execErrState: Error
        data:
          - refId: query
            datasourceUid: tidewatt-influxdb
            relativeTimeRange: {from: 7200, to: 0}
            model:
              refId: query
              rawQuery: true
              resultFormat: time_series
              query: >-
                SELECT last("price_missing") FROM "commands" WHERE "replay" = '(live)' AND $timeFilter GROUP BY "site"
          - &last
            refId: last
            datasourceUid: __expr__
            model: {refId: last, type: reduce, reducer: last, expression: query}
          - &above-zero
            refId: firing
            datasourceUid: __expr__
            model:
              refId: firing
              type: threshold
              expression: last
              conditions: [{evaluator: {type: gt, params: [0]}}]

      - uid: tidewatt-below-reserve
        title: Battery below reserve
        for: 0s
        labels: {severity: critical}
        annotations:
          summary: "The battery of {{ .Labels.site }} holds less than its outage reserve."
        condition: firing
        noDataState: OK
        execErrState: Error
        data:
          - refId: query
            datasourceUid: tidewatt-influxdb
            relativeTimeRange: {from: 7200, to: 0}
            model:
              refId: query
              rawQuery: true
              resultFormat: time_series
              query: >-
                SELECT last("below_reserve") FROM "commands" WHERE "replay" = '(live)' AND $timeFilter GROUP BY "site"
          - *last
          - *above-zero

      # A site that spoke in the last three days counts zero for each window without a command.
      # The offset now() makes the last window end at this moment.
      - uid: tidewatt-silent-site
        title: Silent site
        for: 0s
        labels: {severity: critical}
        annotations:
          summary: "InfluxDB has had no command for {{ .Labels.site }} in 20 minutes."
        condition: firing
        noDataState: OK
        execErrState: Error
        data:
          - refId: query
            datasourceUid: tidewatt-influxdb
            relativeTimeRange: {from: 259200, to: 0}
            model:
              refId: query
              rawQuery: true
              resultFormat: time_series
              query: >-
                SELECT count("slot_seconds") FROM "commands"
                WHERE "replay" = '(live)' AND "slot_seconds" <= 900 AND time >= now() - 3d AND time < now()
                GROUP BY time(20m, now()), "site" fill(0)
          - *last
          - &none
            refId: firing
            datasourceUid: __expr__
            model:
              refId: firing
              type: threshold
              expression: last
              conditions: [{evaluator: {type: lt, params: [1]}}]

      - uid: tidewatt-silent-site-long-slots
        title: Silent site (slots of 30 or 60 minutes)
        for: 0s
        labels: {severity: critical}
        annotations:
          summary: "InfluxDB has had no command for {{ .Labels.site }} in 72 minutes."
        condition: firing
        noDataState: OK
        execErrState: Error
        data:
          - refId: query
            datasourceUid: tidewatt-influxdb
            relativeTimeRange: {from: 259200, to: 0}
            model:
              refId: query
              rawQuery: true
              resultFormat: time_series
              query: >-
                SELECT count("slot_seconds") FROM "commands"
                WHERE "replay" = '(live)' AND "slot_seconds" > 900 AND time >= now() - 3d AND time < now()
                GROUP BY time(72m, now()), "site" fill(0)
          - *last
          - *none
