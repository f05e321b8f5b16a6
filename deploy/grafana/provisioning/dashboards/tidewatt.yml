apiVersion: 1

providers:
  - name: tidewatt
    folder: tidewatt
    type: file
    options:
      path: /etc/tidewatt/dashboards
