apiVersion: 1
providers:
  - name: jarwatch
    folder: jarwatch
    type: file
    options:
      path: /etc/grafana/dashboards
