apiVersion: 1
datasources:
  - name: jarwatch
    uid: jarwatch
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    basicAuth: true
    basicAuthUser: grafana
    jsonData:
      version: InfluxQL
      dbName: jarwatch
      httpMode: POST
      timeInterval: 1s
    secureJsonData:
      basicAuthPassword: $__file{/run/jarwatch/grafana/influxdb-password}
