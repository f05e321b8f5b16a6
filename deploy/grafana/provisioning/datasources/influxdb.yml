apiVersion: 1

datasources:
  - name: tidewatt
    uid: tidewatt-influxdb # dashboards and alerts name this
    type: influxdb
    access: proxy
    url: ${TIDEWATT_INFLUX_URL}
    isDefault: true
    jsonData:
      version: InfluxQL
      dbName: ${TIDEWATT_INFLUX_DATABASE}
      httpMode: GET
      timeInterval: 1m
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $__file{/secrets/influx-token}
